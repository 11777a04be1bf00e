//! The flags of commands that work from inside a cluster or through an agent.

use gak_endpoint::Endpoint;

use crate::cluster::ClusterArgs;

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub(crate) struct EndpointArgs {
    #[command(flatten)]
    cluster: ClusterArgs,
}

impl EndpointArgs {
    pub(crate) fn open(&self) -> anyhow::Result<Endpoint> {
        Ok(Endpoint::join(&self.cluster.config()?)?)
    }
}
