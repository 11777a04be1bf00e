//! Saves a cluster's traffic in an MCAP file, plays it back, and turns it into a trace.
//!
//! The file is only ever appended to, so one that a crash cut off reads up to the cut.

mod format;
mod live;
mod reader;
#[cfg(test)]
mod tests;
mod trace;
mod writer;

use std::io;

use gak::{NodeId, Tag, TagSet};

pub use self::live::{Recorded, Recorder, play};
use self::reader::read;
pub use self::reader::{Summary, summarise};
pub use self::trace::to_trace;

/// One thing that happened in a cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Entry<'a> {
    /// A host published an update.
    Update { host: NodeId, tag: Tag, reliable: bool, payload: &'a [u8] },
    /// A host's subscriptions changed.
    Interest { host: NodeId, joined: TagSet, left: TagSet },
}

/// Why a recording could not be made or used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file could not be read or written.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The file is something else. The text says what gave it away.
    #[error("not a recording that this gak reads: {0}")]
    Foreign(String),
    /// The file has been altered.
    #[error("damaged before byte {offset}: {problem}")]
    Damaged {
        /// How much had been read.
        offset: u64,
        /// What is wrong.
        problem: String,
    },
    /// The recording does not fit a trace.
    #[error("cannot make a trace: {0}")]
    Trace(#[from] gak_bench_cluster::InputError),
    /// The cluster failed.
    #[error(transparent)]
    Node(#[from] gak_node::Error),
}
