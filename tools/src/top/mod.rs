//! A live view of a cluster.
//!
//! The figures come over HTTP from each host's metrics port, so watching adds nothing to the
//! traffic that is being watched. A node joins the cluster only to find a first host to ask.

mod fetch;
mod rates;
mod screen;
mod table;
#[cfg(test)]
mod tests;
mod view;
mod watch;

use std::io;
use std::net::SocketAddr;

pub use self::rates::Frame;
pub use self::screen::show;
pub use self::watch::Watch;

/// Why a cluster cannot be watched.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Nobody else is in the cluster.
    #[error("cluster {0:?} has no hosts; check --cluster and --interface")]
    Empty(String),
    /// The host to start from gave no statistics.
    #[error("cannot read http://{address}/stats.json: {cause}")]
    Fetch {
        /// Its metrics address.
        address: SocketAddr,
        /// What went wrong.
        cause: io::Error,
    },
    /// The cluster could not be joined.
    #[error(transparent)]
    Node(#[from] gak_node::Error),
}
