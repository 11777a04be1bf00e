//! One measurement: what is asked, and what comes of it.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::machine::now_ns;
use crate::{Latencies, Percentiles};

/// What the near end sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Load {
    /// As much as the link takes.
    Flood,
    /// One message at a time, each when the last has come back.
    PingPong,
    /// So many messages a second. Latency is one way, and runs from when a message was due, so a
    /// link that stalls the sender is charged for every message that it held up.
    Paced(u64),
}

/// A load and its schedule, on the clock of [`now_ns`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Trial {
    pub(crate) id: u8,
    pub(crate) load: Load,
    pub(crate) start_ns: u64,
    /// The end of the warm-up.
    pub(crate) measure_ns: u64,
    pub(crate) end_ns: u64,
}

impl Trial {
    /// Starts almost at once, warms up for a quarter of `length`, then measures for `length`.
    /// Successive trials on a link need different ids.
    pub fn new(id: u8, load: Load, length: Duration) -> Self {
        let length_ns = length.as_nanos() as u64;
        let start_ns = now_ns() + 2_000_000;
        let measure_ns = start_ns + length_ns / 4;
        Self { id, load, start_ns, measure_ns, end_ns: measure_ns + length_ns }
    }

    pub(crate) fn measures(&self, time_ns: u64) -> bool {
        (self.measure_ns..self.end_ns).contains(&time_ns)
    }

    /// Puts together what the two ends saw.
    pub fn outcome(&self, near: Tally, far: Tally) -> Outcome {
        let receiver = if self.load == Load::PingPong { &near } else { &far };
        Outcome {
            per_s: receiver.measured as f64 * 1e9 / (self.end_ns - self.measure_ns).max(1) as f64,
            loss: near.sent.saturating_sub(receiver.received) as f64 / near.sent.max(1) as f64,
            latency: receiver.latencies.percentiles(),
            counters: far.counters,
        }
    }
}

/// What one end saw.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    pub(crate) sent: u64,
    pub(crate) received: u64,
    /// Those received between the warm-up and the end.
    pub(crate) measured: u64,
    pub(crate) latencies: Latencies,
    pub(crate) counters: BTreeMap<String, f64>,
}

/// The result of a trial.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// Messages delivered, or round trips completed, each second.
    pub per_s: f64,
    /// The share of the messages sent that never arrived.
    pub loss: f64,
    /// The round trip of a ping-pong, or the one-way latency of a paced load.
    pub latency: Option<Percentiles>,
    /// How much each of the far end's [counters](crate::Link::counters) grew.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub counters: BTreeMap<String, f64>,
}
