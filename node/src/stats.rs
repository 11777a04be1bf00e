//! What a node has counted. The simulator, Prometheus and the reports all read these.
//!
//! Updates and packets are counted apart, since a packet holds many updates. Each fragment of a
//! large update counts as one send or reception.

use std::net::SocketAddr;
use std::ops::{AddAssign, Sub};

use gak::{ChannelId, Epoch, NodeId, Tag};
use serde::{Deserialize, Serialize};

macro_rules! totals {
    ($($(#[$doc:meta])+ $name:ident,)+) => {
        /// A node's counters since it started. They add over hosts, and subtract over time.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default)]
        #[non_exhaustive]
        pub struct Totals {
            $($(#[$doc])+ pub $name: u64,)+
        }

        impl AddAssign for Totals {
            fn add_assign(&mut self, other: Self) {
                $(self.$name = self.$name.saturating_add(other.$name);)+
            }
        }

        impl Sub for Totals {
            type Output = Self;

            fn sub(self, earlier: Self) -> Self {
                Self { $($name: self.$name.saturating_sub(earlier.$name),)+ }
            }
        }
    };
}

totals! {
    /// Updates published.
    updates,
    /// Copies of updates put on the wire, retransmissions included.
    sends,
    /// Copies of other hosts' updates taken off the wire.
    receptions,
    /// Other hosts' updates handed to the application.
    deliveries,
    /// This host's own updates handed to the application.
    local_deliveries,
    /// Receptions that were not asked for, or that were a second copy.
    false_hits,
    /// What the oracle would have spent on the updates published: for each that another host
    /// wanted, one send and a reception for each such host.
    oracle_accesses,
    /// Packets of updates sent.
    data_packets_sent,
    /// Packets of updates received.
    data_packets_received,
    /// Bytes in the packets of updates sent.
    data_bytes_sent,
    /// Bytes in the packets of updates received.
    data_bytes_received,
    /// Control packets sent.
    control_sends,
    /// Control packets received.
    control_receptions,
    /// Bytes in the control packets sent.
    control_bytes_sent,
    /// Bytes in the control packets received.
    control_bytes_received,
    /// Messages sent for the GAK's sake: demand reports and maps.
    gak_messages,
    /// Reliable updates sent again.
    retransmissions,
    /// Data channels joined.
    joins,
    /// Data channels left.
    leaves,
    /// Maps adopted.
    maps,
    /// Times that this host, as planner, ran the GAK.
    replans,
    /// Maps that this host produced as planner.
    maps_produced,
    /// Time that this host spent running the GAK.
    planning_ns,
}

impl Totals {
    /// Every wire access: sends and receptions, of updates and of control packets.
    pub fn accesses(&self) -> u64 {
        [self.sends, self.receptions, self.control_sends, self.control_receptions]
            .into_iter()
            .fold(0, u64::saturating_add)
    }

    /// The oracle's accesses over the actual ones. It has meaning for a whole cluster's sum.
    pub fn efficiency(&self) -> f64 {
        self.oracle_accesses as f64 / self.accesses().max(1) as f64
    }
}

/// Everything that a node has counted, and its view of the cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// The cluster's name.
    pub cluster: String,
    /// This host.
    pub host: HostInfo,
    /// The cluster's GAK.
    pub gak: String,
    /// The version of the map in use.
    pub epoch: Epoch,
    /// The host that aggregates and plans.
    pub planner: NodeId,
    /// Tags that this host subscribes to.
    pub subscriptions: u64,
    /// Bytes waiting for the application.
    pub inbox_bytes: u64,
    /// Bytes kept until reliable updates are acknowledged.
    pub reliable_buffer_bytes: u64,
    /// Whether the control channel is known not to reach this host.
    pub control_channel_dead: bool,
    /// The counters.
    pub totals: Totals,
    /// Drops by reason, the fabric's too, zeros included.
    pub drops: Vec<(String, u64)>,
    /// Each data channel that this host has joined or sent on.
    pub channels: Vec<ChannelStats>,
    /// Each other host, oldest first.
    pub peers: Vec<PeerStats>,
    /// The tags that this host published most in about the last second, busiest first.
    pub tags: Vec<TagStats>,
}

/// Who a host is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HostInfo {
    /// Its identity, for this run.
    pub id: NodeId,
    /// Its name: any text that its operator chose.
    pub name: String,
    /// Where it serves metrics.
    pub metrics: Option<SocketAddr>,
}

/// One host's traffic on one channel.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ChannelStats {
    /// The channel.
    pub channel: ChannelId,
    /// Whether this host has joined it now.
    pub joined: bool,
    /// Whether it is joined but does not reach this host, which gets unicast in its place.
    pub dead: bool,
    /// Hosts that it is known to reach, this one included.
    pub members: u64,
    /// Updates sent on it.
    pub sends: u64,
    /// Updates received on it.
    pub receptions: u64,
    /// Receptions that were false hits.
    pub false_hits: u64,
    /// Packets sent on it that never arrived here.
    pub lost_packets: u64,
    /// Times joined.
    pub joins: u64,
    /// Times left.
    pub leaves: u64,
}

/// One host's traffic with another. Without loss, `sent` here equals `received` there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerStats {
    /// The other host.
    pub host: HostInfo,
    /// Whether it answers.
    pub responsive: bool,
    /// Updates published here that it wanted.
    pub sent: u64,
    /// Its updates handed to the application here.
    pub received: u64,
    /// False hits here among its updates.
    pub false_hits: u64,
    /// Its packets that never arrived here.
    pub lost_packets: u64,
    /// Reliable updates sent to it again.
    pub retransmissions: u64,
    /// The least round trip measured to it, if any was.
    pub round_trip_us: Option<u64>,
}

/// How fast a host publishes one tag.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TagStats {
    /// The tag.
    pub tag: Tag,
    /// Updates a second.
    pub rate: f64,
}
