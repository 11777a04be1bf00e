//! What can go wrong between a controller and its agent.

use std::net::SocketAddr;
use std::ops::RangeInclusive;

use crate::KeysError;

/// A failure of a client or an agent.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The keys could not be read.
    #[error(transparent)]
    Keys(#[from] KeysError),
    /// The agent could not join its cluster.
    #[error(transparent)]
    Cluster(#[from] gak_node::Error),
    /// An address, a filter or a setting is not acceptable.
    #[error("{0}")]
    Invalid(String),
    /// The agent could not open its port.
    #[error("cannot listen on {address}: {reason}")]
    Listen {
        /// The address asked for.
        address: SocketAddr,
        /// What the system said.
        reason: String,
    },
    /// No agent took the first connection in time.
    #[error("cannot reach an agent at {address}: {reason}")]
    Unreachable {
        /// Where it was sought.
        address: String,
        /// How the last attempt ended.
        reason: String,
    },
    /// One side does not accept the other's certificate or version. The client has stopped.
    #[error("refused: {0}")]
    Refused(String),
    /// The identity has no right to a tag. The client goes on.
    #[error("forbidden: {0}")]
    Forbidden(String),
    /// Reliable updates were missed at this point. The client goes on.
    #[error("{} reliable updates were lost", .count.map_or("perhaps some".into(), |n| n.to_string()))]
    Lost {
        /// How many, where that is known.
        count: Option<u64>,
    },
    /// Each of these commands was applied once or not at all, and nobody can say which.
    #[error("the fate of commands {} to {} is unknown; they will not be sent again", .commands.start(), .commands.end())]
    Unknown {
        /// Their numbers, from [`publish_reliable`](crate::ClientHandle::publish_reliable).
        commands: RangeInclusive<u64>,
    },
    /// The payload is over the limit.
    #[error("a payload of {bytes} bytes is over the limit of {limit}")]
    TooLarge {
        /// Its size.
        bytes: usize,
        /// The most that is allowed.
        limit: usize,
    },
    /// The queue to the agent is full.
    #[error("the queue to the agent is full; the link is slow or down")]
    Backpressure,
    /// The agent did not confirm in time.
    #[error("timed out waiting for the agent")]
    Timeout,
    /// The client has been closed.
    #[error("the client is closed")]
    Closed,
    /// The system would not start a thread.
    #[error("cannot start a thread: {0}")]
    Start(std::io::Error),
}
