//! The flags of commands that work from inside a cluster or through an agent.

use gak::Tag;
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
    /// A node joins already subscribed to `early`; a client can subscribe only afterwards.
    pub(crate) fn open(&self, early: &[Tag]) -> anyhow::Result<Endpoint> {
        Ok(match self.remote.options() {
            Some(options) => Endpoint::attach(&options)?,
            None => Endpoint::join_subscribed(&self.cluster.config()?, early)?,
        })
    }
}
