//! What a fabric charges, and what it cannot do.

use serde::{Deserialize, Serialize};

/// The processor time that a fabric takes. Planning depends on the ratios alone.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Costs {
    /// To send one packet, whatever it holds.
    pub send_packet_ns: f64,
    /// To receive one packet, whatever it holds.
    pub receive_packet_ns: f64,
    /// To send one more update in a packet.
    pub send_update_ns: f64,
    /// To receive one more update in a packet.
    pub receive_update_ns: f64,
    /// To join a channel and later leave it.
    pub join_ns: f64,
}

impl Costs {
    /// Every wire access costs the same, as efficiency counts them.
    pub const UNIT: Self = Self {
        send_packet_ns: 1.0,
        receive_packet_ns: 1.0,
        send_update_ns: 0.0,
        receive_update_ns: 0.0,
        join_ns: 2.0,
    };

    /// The cost of sending one update, when a packet holds `bundling` of them.
    pub fn send_ns(&self, bundling: f64) -> f64 {
        self.send_update_ns + self.send_packet_ns / bundling.max(1.0)
    }

    /// The cost of receiving one update, when a packet holds `bundling` of them.
    pub fn receive_ns(&self, bundling: f64) -> f64 {
        self.receive_update_ns + self.receive_packet_ns / bundling.max(1.0)
    }

    /// The mean cost of sending or receiving a control packet, which is not bundled.
    pub(crate) fn control_ns(&self) -> f64 {
        (self.send_ns(1.0) + self.receive_ns(1.0)) / 2.0
    }
}

/// The bounds that every map must respect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Limits {
    /// Data channels, K.
    pub channels: u16,
    /// Data channels that one host can have joined.
    pub memberships_per_host: u16,
    /// Hosts that can send on one channel.
    pub producers_per_channel: u16,
    /// A channel costs a send for each member, so unicast is never worse.
    pub point_to_point: bool,
}

impl Limits {
    /// The most data channels that a cluster can have.
    pub const MAX_CHANNELS: u16 = 4096;

    /// A multicast fabric whose only limit is its number of channels.
    pub const fn new(channels: u16) -> Self {
        Self {
            channels,
            memberships_per_host: u16::MAX,
            producers_per_channel: u16::MAX,
            point_to_point: false,
        }
    }

    /// The channels that a map by destination can put to use.
    pub(crate) fn destination_channels(&self) -> u16 {
        let useless = self.point_to_point
            || self.memberships_per_host == 0
            || self.producers_per_channel == 0;
        if useless { 0 } else { self.channels.min(Self::MAX_CHANNELS) }
    }

    /// The channels that a map by value can put to use: a host may want a tag on every one.
    pub(crate) fn value_channels(&self) -> u16 {
        self.destination_channels().min(self.memberships_per_host)
    }

    /// How many hosts may send on a channel, unless any number may.
    pub(crate) fn producer_limit(&self) -> Option<usize> {
        (self.producers_per_channel != u16::MAX).then_some(self.producers_per_channel.into())
    }
}
