//! What a contender implements.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

/// The length of every message: that of a DIS Entity State PDU.
pub const MESSAGE_BYTES: usize = 144;

/// One message. The probe writes its first ten bytes.
pub type Message = [u8; MESSAGE_BYTES];

/// One end of a two-way connection through the thing measured.
pub trait Link {
    /// What the near end must be told to reach this one.
    fn address(&self) -> String {
        String::new()
    }

    /// How many messages [`send`](Self::send) should get at a time, for the best throughput.
    fn burst(&self) -> usize {
        64
    }

    /// Sends a prefix of `messages` at once, and returns its length: short under back-pressure.
    fn send(&mut self, messages: &[Message]) -> Result<usize>;

    /// Hands about `limit` messages at most to `each`. With none to hand over, it waits for at
    /// most [`Wait::PATIENCE`].
    fn receive(&mut self, limit: usize, each: impl FnMut(&[u8])) -> Result<()>;

    /// Lets a link that has no thread of its own work while the sender waits for its schedule.
    fn idle(&mut self) -> Result<()> {
        Ok(())
    }

    /// Whatever else is worth reporting, as running totals.
    fn counters(&self) -> Vec<(&'static str, f64)> {
        Vec::new()
    }
}

/// Which end a process is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Sends the load.
    Near,
    /// Counts it, or echoes it. Starts first.
    Far,
}

impl Role {
    /// Orders what belongs to the near and the far end as `(mine, theirs)`.
    pub fn orient<T>(self, near: T, far: T) -> (T, T) {
        match self {
            Self::Near => (near, far),
            Self::Far => (far, near),
        }
    }
}

/// How a receiver waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Wait {
    /// It polls, and keeps a core busy.
    Spin,
    /// It sleeps in the kernel.
    Block,
}

impl Wait {
    /// The longest that one call waits for a message.
    pub const PATIENCE: Duration = Duration::from_millis(20);
}

/// What a process is told, to open its end of a link.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct End<Options> {
    /// Which end it is.
    pub role: Role,
    /// How it waits.
    pub wait: Wait,
    /// Its own IP address.
    pub local: Ipv4Addr,
    /// The other end's IP address.
    pub remote: Ipv4Addr,
    /// The far end's [`Link::address`]; empty at the far end.
    pub far_address: String,
    /// The contender's own settings.
    pub options: Options,
}

/// What a message is for. A link may use this to choose between its own best settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It measures throughput.
    Bulk,
    /// It measures one-way latency.
    Timed,
    /// It is echoed.
    Ping,
}

impl Kind {
    /// Reads a message's kind.
    #[inline]
    pub fn of(message: &[u8]) -> Self {
        match message.get(KIND_AT) {
            Some(1) => Self::Timed,
            Some(2) => Self::Ping,
            _ => Self::Bulk,
        }
    }
}

const TRIAL_AT: usize = 8;
const KIND_AT: usize = 9;

pub(crate) fn message(trial: u8, kind: Kind) -> Message {
    let mut message = [0xa5; MESSAGE_BYTES];
    message[TRIAL_AT] = trial;
    message[KIND_AT] = kind as u8;
    message
}

#[inline]
pub(crate) fn stamp(message: &mut Message, value: u64) {
    message[..TRIAL_AT].copy_from_slice(&value.to_le_bytes());
}

/// The stamp of a whole message of this trial. Stragglers from earlier ones have none.
#[inline]
pub(crate) fn stamp_of(message: &[u8], trial: u8) -> Option<u64> {
    let message: &Message = message.try_into().ok()?;
    let value = message.first_chunk()?;
    (message[TRIAL_AT] == trial).then(|| u64::from_le_bytes(*value))
}
