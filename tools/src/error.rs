//! Why a tool could not do its work on a cluster.

use std::io;
use std::net::SocketAddr;

use gak_node::FabricKind;

/// Why a fabric could not be measured, or a cluster watched or changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Nobody else is in the cluster.
    #[error("cluster {0:?} has no hosts; check --cluster and --interface")]
    Empty(String),
    /// Two nodes on this host do not hear each other.
    #[error("updates do not get through the {0} fabric on this host; `gak doctor` may say why")]
    Silent(FabricKind),
    /// The host to start from gave no statistics.
    #[error("cannot read http://{address}/stats.json: {cause}")]
    Fetch {
        /// Its metrics address.
        address: SocketAddr,
        /// What went wrong.
        cause: io::Error,
    },
    /// The planner did not answer with a map.
    #[error(
        "no map of {wanted:?} came within {} s, and the cluster runs {running:?}; \
         the planner's log says why, such as a missing profile",
        crate::swap::TIMEOUT.as_secs()
    )]
    NotAdopted {
        /// The GAK asked for.
        wanted: String,
        /// The GAK in use.
        running: String,
    },
    /// A node could not join, send or receive, or a name is no GAK's.
    #[error(transparent)]
    Node(#[from] gak_node::Error),
}
