//! What can go wrong.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use gak::GakError;
use gak_channels::FabricError;

use crate::{ConfigError, Loss, MAX_PAYLOAD};

/// Why a call on a node failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is wrong.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The fabric could not be opened.
    #[error(transparent)]
    Fabric(#[from] FabricError),
    /// There is no such GAK, or it lacks a file.
    #[error(transparent)]
    Gak(#[from] GakError),
    /// The cluster is running with settings that this host's do not fit.
    #[error("cannot join cluster {cluster:?}: it has {difference}")]
    Misfit {
        /// The cluster's name.
        cluster: String,
        /// What differs, and what to set.
        difference: String,
    },
    /// The metrics address could not be bound.
    #[error("cannot serve metrics on {address}: {cause}")]
    Metrics {
        /// The address.
        address: SocketAddr,
        /// The refusal.
        cause: io::Error,
    },
    /// The node's thread could not be started.
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
    /// The update is longer than [`MAX_PAYLOAD`].
    #[error("an update of {len} bytes is too large; the limit is {MAX_PAYLOAD}")]
    TooLarge {
        /// Its length.
        len: usize,
    },
    /// There is no room for the update now, and none of it was sent. Try again.
    #[error("no room for the update: the network or a subscriber is behind")]
    Backpressure,
    /// A wait ran out of time.
    #[error("timed out after {after:?} waiting for {what}")]
    Timeout {
        /// What was awaited.
        what: &'static str,
        /// For how long.
        after: Duration,
    },
    /// Reliable updates were lost at this point. The node goes on, and the next call gets the rest.
    #[error("{0}")]
    Lost(Loss),
    /// The node has been closed.
    #[error("the node is closed")]
    Closed,
}
