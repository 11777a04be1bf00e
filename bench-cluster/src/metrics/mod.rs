//! What a run measured. The simulator and live hosts fill the same types, through the same code.
//!
//! docs/metrics.md defines each figure.

mod meter;
mod tally;

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::time::Duration;

use gak::{ChannelId, Tag};
use gak_node::Totals;
use serde::{Deserialize, Serialize};

pub(crate) use self::meter::{Meter, Sample, cost_ns};
pub(crate) use self::tally::Tally;
use crate::check::UPDATE_BYTES;
use crate::{InputError, Trace};

/// The version of the JSON that runs and comparisons write.
pub(crate) const FORMAT_VERSION: u32 = 1;
const USUAL_BUCKETS: u64 = 600;
const MAX_BUCKETS: u64 = 100_000;

/// How finely a run is broken down, beyond the whole cluster's figures.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Detail {
    /// Not at all.
    #[default]
    None,
    /// By host, channel, host pair and tag, over the whole run.
    Run,
    /// The same in every bucket too.
    Bucket,
}

/// What is sent and what is measured, whether the cluster is simulated or live.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Method {
    /// The size of every update.
    pub update_bytes: usize,
    /// Whether updates are published reliably.
    pub reliable: bool,
    /// The length of a bucket. Unset: a second, or as many as keep a run to 600 buckets.
    pub bucket: Option<Duration>,
    /// How finely to break the figures down.
    pub detail: Detail,
}

impl Default for Method {
    fn default() -> Self {
        Self { update_bytes: UPDATE_BYTES, reliable: false, bucket: None, detail: Detail::None }
    }
}

impl Method {
    pub(crate) fn bucket_us(&self, trace: &Trace) -> Result<u64, InputError> {
        let usual = Duration::from_secs(trace.duration().as_secs() / USUAL_BUCKETS + 1);
        let bucket = self.bucket.unwrap_or(usual).min(Trace::MAX_DURATION);
        let bucket_us = bucket.as_micros() as u64;
        if trace.duration().as_micros() as u64 >= bucket_us * MAX_BUCKETS {
            let cause =
                format!("buckets of {bucket:?} are too short; a run has {MAX_BUCKETS} at most");
            return Err(InputError::new(cause));
        }
        Ok(bucket_us)
    }

    pub(crate) fn delivery(&self) -> gak_node::Delivery {
        if self.reliable { gak_node::Delivery::Reliable } else { gak_node::Delivery::BestEffort }
    }
}

/// Declares counters that add field by field.
macro_rules! counters {
    ($(#[$doc:meta])+ $vis:vis $name:ident { $($(#[$attribute:meta])+ $field:ident: $type:ty,)+ }) => {
        $(#[$doc])+
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        $vis struct $name {
            $($(#[$attribute])+ $vis $field: $type,)+
        }

        impl AddAssign for $name {
            fn add_assign(&mut self, other: Self) {
                $(self.$field += other.$field;)+
            }
        }
    };
}

counters! {
    /// What nodes counted, and what the check against the trace found.
    pub Counts {
        /// The nodes' own counters, except that deliveries are counted by the application and the
        /// oracle's accesses come from the trace.
        #[serde(flatten)]
        node: Totals,
        /// Deliveries that the trace calls for and that did not happen.
        missed: u64,
        /// Deliveries made twice.
        duplicates: u64,
        /// Deliveries to a host that did not want the tag when the update was published.
        unexpected: u64,
        /// Deliveries whose bytes, tag or sender were wrong.
        corrupt: u64,
        /// The processor time that the fabric's costs put on this traffic.
        modelled_cpu_ns: u64,
    }
}

counters! {
    /// Traffic on one channel.
    pub(crate) ChannelCounts {
        /// Updates sent on it.
        sends: u64,
        /// Updates received on it.
        receptions: u64,
        /// Receptions that were false hits.
        false_hits: u64,
        /// Packets that did not reach a member.
        lost_packets: u64,
        /// Times joined.
        joins: u64,
        /// Times left.
        leaves: u64,
    }
}

counters! {
    /// Traffic from one host to another.
    pub(crate) PairCounts {
        /// Updates that the sender knew the receiver to want.
        sent: u64,
        /// Updates that the receiver's application got.
        received: u64,
        /// The sender's updates that were false hits at the receiver.
        false_hits: u64,
        /// Packets that never arrived.
        lost_packets: u64,
        /// Reliable updates sent again.
        retransmissions: u64,
    }
}

/// The time from publishing to delivery, to within 1%.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Latency {
    /// The median.
    pub p50_us: u64,
    /// The 99th percentile.
    pub p99_us: u64,
    /// The longest.
    pub max_us: u64,
}

/// The figures of a cluster or of one host, over a run or over one bucket.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Figures {
    /// The oracle's accesses over the actual ones. A single host has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) efficiency: Option<f64>,
    /// The counters.
    #[serde(flatten)]
    pub counts: Counts,
    /// Every wire access.
    pub(crate) system_traffic: u64,
    /// Sends and receptions of updates.
    pub state_traffic: u64,
    /// Sends and receptions of control packets.
    pub overhead_traffic: u64,
    /// Updates published a second.
    pub(crate) production_rate: f64,
    /// Subscriptions held at the end.
    pub(crate) subscriptions: u64,
    /// Drops, for each reason that has any.
    pub drops: BTreeMap<String, u64>,
    /// Latency, if anything was delivered.
    pub latency: Option<Latency>,
}

/// One host's figures.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct HostFigures {
    /// Its number in the trace.
    pub(crate) host: u64,
    /// Its figures.
    #[serde(flatten)]
    pub(crate) figures: Figures,
}

/// One channel's figures, at one host or over all of them.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct ChannelFigures {
    /// The channel.
    pub(crate) channel: ChannelId,
    /// The host, unless these are the whole cluster's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) host: Option<u64>,
    /// The counters.
    #[serde(flatten)]
    pub(crate) counts: ChannelCounts,
    /// Updates sent on it a second.
    pub(crate) density: f64,
    /// Joins over leaves, if there were leaves.
    pub(crate) join_leave_ratio: Option<f64>,
}

/// The traffic from one host to another, counted at both ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct PairFigures {
    /// The sender's number in the trace.
    pub(crate) from: u64,
    /// The receiver's.
    pub(crate) to: u64,
    /// The counters.
    #[serde(flatten)]
    pub(crate) counts: PairCounts,
}

/// One tag's figures.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct TagFigures {
    /// The tag.
    pub(crate) tag: Tag,
    /// Updates published a second.
    pub(crate) production_rate: f64,
    /// Each host that published on it, and its updates a second.
    pub(crate) producers: Vec<(u64, f64)>,
    /// Hosts subscribed at the end.
    pub(crate) subscriptions: u64,
}

/// Figures by host, channel, pair and tag. Channels, pairs and tags with no traffic are left out.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Breakdown {
    /// By host.
    pub(crate) by_host: Vec<HostFigures>,
    /// By channel.
    pub(crate) by_channel: Vec<ChannelFigures>,
    /// By channel and host.
    pub(crate) by_channel_and_host: Vec<ChannelFigures>,
    /// By pair of hosts.
    pub(crate) by_pair: Vec<PairFigures>,
    /// By tag.
    pub(crate) by_tag: Vec<TagFigures>,
}

/// One stretch of the trace's time.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Bucket {
    /// When it starts.
    pub(crate) start_s: f64,
    /// The whole cluster's figures.
    #[serde(flatten)]
    pub(crate) figures: Figures,
    /// The details, at [`Detail::Bucket`].
    #[serde(flatten)]
    pub(crate) breakdown: Option<Breakdown>,
}

/// Everything that one run of a trace measured. Its JSON adds the buckets and the [`Detail`].
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    version: u32,
    /// The GAK.
    pub gak: String,
    /// The fabric, or the simulator's preset.
    pub fabric: String,
    /// Data channels.
    pub channels: u16,
    /// Hosts.
    pub hosts: usize,
    /// The trace's length.
    pub duration_s: f64,
    /// How long the trace's clock was held back.
    pub slip_s: f64,
    /// The whole cluster's figures, over the whole run.
    #[serde(flatten)]
    pub figures: Figures,
    /// The most of a core that any host would need in any bucket, by the fabric's costs.
    pub(crate) peak_modelled_load: f64,
    /// The details, at [`Detail::Run`] or finer.
    #[serde(flatten)]
    pub(crate) breakdown: Option<Breakdown>,
    /// The length of a bucket.
    pub(crate) bucket_s: f64,
    /// The run, bucket by bucket.
    pub(crate) buckets: Vec<Bucket>,
}

impl Outcome {
    /// The oracle's accesses over the actual ones.
    pub fn efficiency(&self) -> f64 {
        self.figures.efficiency.unwrap_or_default()
    }

    /// Whether every delivery that the trace calls for was made, once and intact.
    pub fn is_exact(&self) -> bool {
        let Counts { missed, duplicates, corrupt, .. } = self.figures.counts;
        missed + duplicates + corrupt == 0
    }

    /// Zeroes planning time, the only figure of a simulation that differs from run to run.
    pub fn forget_timing(&mut self) {
        let buckets = self.buckets.iter_mut().map(|b| (&mut b.figures, &mut b.breakdown));
        for (cluster, breakdown) in buckets.chain([(&mut self.figures, &mut self.breakdown)]) {
            let hosts = breakdown.iter_mut().flat_map(|breakdown| &mut breakdown.by_host);
            for figures in hosts.map(|host| &mut host.figures).chain([cluster]) {
                figures.counts.node.planning_ns = 0;
            }
        }
    }
}
