//! What the coordinator and a host say to each other: one JSON value a line.

use std::io::{BufRead, Read};

use gak::{HostId, NodeId, Tag};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::metrics::Sample;
use crate::{Method, Op};

/// The version of these messages.
pub(super) const VERSION: u32 = 1;
/// Room for one host's share of the longest trace.
const MAX_LINE_BYTES: u64 = 8 << 30;

/// From the coordinator, in this order.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Order {
    /// Join the cluster. `profile` is for a GAK that needs one where the settings name none.
    Join { config: String, profile: Option<String> },
    /// Take this share of the trace, and wait for the cluster to form.
    Load(Box<Share>),
    /// Start counting.
    Arm,
    /// The first of these starts the trace's clock.
    Clock(Clock),
    /// Send the last sample.
    Finish,
}

/// How far hosts may go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Clock {
    /// Steps that may start.
    pub(super) released: usize,
    /// Steps in which every host has played its part.
    pub(super) played: usize,
    /// How long the trace's clock has been held.
    pub(super) slip_us: u64,
}

/// From a host.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Report {
    Hello { version: u32 },
    Joined { id: NodeId, receive_buffer: usize },
    Formed,
    Armed,
    Progress(Progress),
    Sample(usize, Box<Sample>),
    Finished { missed: Vec<u32> },
    Failed(String),
}

/// How far one host has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Progress {
    /// Steps whose updates it has sent, and whose subscriptions are live.
    pub(super) played: usize,
    /// Steps of which nothing is still on its way to it.
    pub(super) drained: usize,
}

/// One host's part of a trace.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Share {
    pub(super) method: Method,
    pub(super) speed: f64,
    pub(super) bucket_us: u64,
    pub(super) buckets: usize,
    /// Every host, in the trace's order.
    pub(super) nodes: Vec<NodeId>,
    /// For each step, when it starts and the number of the first update after it.
    pub(super) steps: Vec<(u64, u32)>,
    pub(super) actions: Vec<Action>,
    /// The number, tag and publisher of each update that this host must get.
    pub(super) owed: Vec<(u32, Tag, HostId)>,
}

/// A row: its time, step, operation and tag, and the number of the update if it is one.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Action(pub u64, pub usize, pub Op, pub Tag, pub u32);

pub(super) fn encode(message: &impl Serialize) -> String {
    serde_json::to_string(message).expect("messages have no map with keys that are not text") + "\n"
}

/// The next message, or the line that is not one. `None` when the other end has gone.
pub(super) fn read<T: DeserializeOwned>(input: &mut impl BufRead) -> Option<Result<T, String>> {
    let mut line = Vec::new();
    input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line).ok().filter(|len| *len > 0)?;
    let text = |_| crate::error::quote(String::from_utf8_lossy(&line).trim());
    Some(serde_json::from_slice(&line).map_err(text))
}
