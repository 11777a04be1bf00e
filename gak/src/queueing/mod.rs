//! Judges multicast groupings by the queues that they cause, as Morse judged LOC and IRLOC.
//!
//! Efficiency counts accesses; this model asks instead whether each host keeps up.

mod model;

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use fastrand::Rng;
use serde::Serialize;

pub use self::model::{Model, ModelError};
use crate::HostId;
pub use crate::gaks::connections::Connection;

/// A way to carry connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Scheme {
    /// A copy to each receiver.
    PointToPoint,
    /// One copy, which every other host receives.
    Broadcast,
    /// The groups of LOC, and point to point for the rest.
    Loc,
    /// The groups of IRLOC, and point to point for the rest.
    Irloc,
}

/// How a scheme fared.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// Some sender has more copies to send than time to send them.
    pub sender_overloaded: bool,
    /// Some receiver's mean delivery time is over the tolerable latency.
    pub receiver_overloaded: bool,
    /// The mean time from a message's making to the end of its reception by a host that wants it.
    pub delivery_ms: f64,
    /// The mean time that a message waits at a receiver, wanted or not.
    pub queue_ms: f64,
    /// The most messages that ever wait at one receiver.
    pub longest_queue: usize,
    /// Receptions by hosts that want the message.
    pub delivered: u64,
    /// Deliveries that take longer than the tolerable latency.
    pub late: u64,
    /// Receptions by hosts that do not want the message.
    pub extraneous: u64,
}

impl Outcome {
    /// Whether some host cannot keep up.
    pub fn failed(&self) -> bool {
        self.sender_overloaded || self.receiver_overloaded
    }

    /// `Less` if this is the better outcome: by not failing, then by mean delivery time to the
    /// millisecond, then by extraneous messages. Two failures are equal.
    pub fn rank(&self, other: &Self) -> Ordering {
        let key = |outcome: &Self| match outcome.failed() {
            true => (u64::MAX, 0),
            false => (outcome.delivery_ms.round() as u64, outcome.extraneous),
        };
        key(self).cmp(&key(other))
    }
}

/// Connections among `hosts` hosts, with the sender, the number of receivers, the receivers and a
/// whole rate each drawn uniformly. There are none with fewer than two hosts, or with no `rates`.
pub fn random_connections(
    hosts: u16,
    count: usize,
    rates: RangeInclusive<u32>,
    seed: u64,
) -> Vec<Connection> {
    if hosts < 2 || rates.is_empty() {
        return Vec::new();
    }
    let mut rng = Rng::with_seed(seed);
    let mut order: Vec<_> = (0..hosts).map(HostId).collect();
    let connection = |_| {
        rng.shuffle(&mut order);
        let receivers = order[1..=rng.usize(1..order.len())].iter().copied().collect();
        Connection { sender: order[0], receivers, rate: rng.u32(rates.clone()).into() }
    };
    (0..count).map(connection).collect()
}
