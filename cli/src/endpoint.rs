//! The flags of commands that work from inside a cluster or through an agent.

use gak_endpoint::Endpoint;

use crate::cluster::ClusterArgs;
use crate::remote::RemoteArgs;

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub(crate) struct EndpointArgs {
    #[command(flatten)]
    cluster: ClusterArgs,

    #[command(flatten)]
    remote: RemoteArgs,
}

impl EndpointArgs {
    pub(crate) fn open(&self) -> anyhow::Result<Endpoint> {
        Ok(match self.remote.options() {
            Some(options) => Endpoint::attach(&options)?,
            None => Endpoint::join(&self.cluster.config()?)?,
        })
    }
}
