//! What can go wrong on a simulated network.

use std::time::Duration;

use foldhash::HashSet;
use gak::ChannelId;

/// The multicast that an outage drops. The control channel is multicast too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outage {
    /// All of it.
    Everywhere,
    /// All that this host would receive.
    To(usize),
    /// All that this host sends.
    From(usize),
    /// All on this channel.
    Channel(ChannelId),
    /// All that this host would receive on this channel.
    Membership(usize, ChannelId),
}

#[derive(Default)]
pub(super) struct Faults {
    pub(super) loss: f64,
    pub(super) duplication: f64,
    pub(super) jitter: Duration,
    pub(super) blocked: HashSet<(usize, usize)>,
    pub(super) outages: Vec<Outage>,
}

impl Faults {
    #[inline]
    pub(super) fn any(&self) -> bool {
        let by_chance = self.loss > 0.0 || self.duplication > 0.0 || !self.jitter.is_zero();
        by_chance || !self.blocked.is_empty() || !self.outages.is_empty()
    }

    pub(super) fn cuts(&self, from: usize, to: usize, channel: Option<ChannelId>) -> bool {
        let hits = |outage: &Outage, channel| match *outage {
            Outage::Everywhere => true,
            Outage::To(host) => host == to,
            Outage::From(host) => host == from,
            Outage::Channel(dead) => dead == channel,
            Outage::Membership(host, dead) => host == to && dead == channel,
        };
        self.blocked.contains(&(from, to))
            || channel.is_some_and(|channel| self.outages.iter().any(|o| hits(o, channel)))
    }
}
