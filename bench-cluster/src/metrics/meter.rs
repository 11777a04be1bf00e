//! Measures one host, a bucket at a time.

use std::collections::BTreeMap;

use foldhash::HashMap;
use gak::{ChannelId, Costs, HostId, NodeId};
use gak_node::{ChannelStats, PeerStats, Stats, Totals, Update};
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::{ChannelCounts, Counts, Detail, PairCounts};
use crate::check::{Checker, Payloads, Verdict};

/// What one host counted in one bucket.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Sample {
    pub(crate) counts: Counts,
    pub(crate) subscriptions: u64,
    pub(crate) drops: BTreeMap<String, u64>,
    /// Latencies in microseconds, and how many deliveries took each.
    pub(crate) latencies: Vec<(u64, u64)>,
    pub(crate) channels: Vec<(ChannelId, ChannelCounts)>,
    /// What this host saw of its traffic with another: `sent` and `retransmissions` went there,
    /// and the rest came from there.
    pub(crate) peers: Vec<(HostId, PairCounts)>,
}

/// An empty histogram that grows as needed, exact to 1%.
pub(super) fn histogram() -> Histogram<u64> {
    Histogram::new(2).expect("two significant figures are within the range allowed")
}

/// The application side of one host: it checks each delivery, and reads the node's counters.
pub(crate) struct Meter {
    pub(crate) checker: Checker,
    id: NodeId,
    costs: Costs,
    detail: Detail,
    /// This bucket's verdicts.
    counts: Counts,
    latencies: Histogram<u64>,
    before: Reading,
}

/// A node's counters at one moment, without the names that make [`Stats`] large.
#[derive(Default)]
struct Reading {
    totals: Totals,
    drops: Vec<(String, u64)>,
    channels: HashMap<ChannelId, [u64; 6]>,
    peers: HashMap<NodeId, [u64; 5]>,
}

impl Meter {
    pub(crate) fn new(id: NodeId, costs: Costs, detail: Detail) -> Self {
        Self {
            checker: Checker::new(),
            id,
            costs,
            detail,
            counts: Default::default(),
            latencies: histogram(),
            before: Default::default(),
        }
    }

    /// Checks an update that the node handed over at `now_ns`, on the clock of its payload.
    pub(crate) fn deliver(&mut self, payloads: &Payloads, update: &Update<'_>, now_ns: u64) {
        if update.from == self.id {
            return;
        }
        self.counts.node.deliveries += 1;
        let Some((number, published_ns)) = payloads.read(update.payload) else {
            self.counts.corrupt += 1;
            return;
        };
        match self.checker.judge(number, update.tag, update.from) {
            Verdict::Due => {
                // Growing fails only for values far beyond any time.
                let _ = self.latencies.record(now_ns.saturating_sub(published_ns) / 1000);
            }
            Verdict::Duplicate => self.counts.duplicates += 1,
            Verdict::Unexpected => self.counts.unexpected += 1,
            Verdict::Corrupt => self.counts.corrupt += 1,
        }
    }

    /// Everything since the last sample. `host_of` gives a node's place in the trace.
    pub(crate) fn sample(
        &mut self,
        stats: Stats,
        host_of: impl Fn(NodeId) -> Option<HostId>,
    ) -> Sample {
        let mut counts = std::mem::take(&mut self.counts);
        let deliveries = counts.node.deliveries;
        counts.node = stats.totals - std::mem::replace(&mut self.before.totals, stats.totals);
        (counts.node.deliveries, counts.node.oracle_accesses) = (deliveries, 0);
        counts.modelled_cpu_ns = cost_ns(&self.costs, &counts.node);

        let drops = stats.drops.iter().filter_map(|(reason, count)| {
            let before = self.before.drops.iter().find(|(name, _)| name == reason);
            let more = count.saturating_sub(before.map_or(0, |(_, count)| *count));
            (more > 0).then(|| (reason.clone(), more))
        });
        let latencies = self.latencies.iter_recorded();
        let mut sample = Sample {
            counts,
            subscriptions: stats.subscriptions,
            drops: drops.collect(),
            latencies: latencies.map(|v| (v.value_iterated_to(), v.count_at_value())).collect(),
            ..Sample::default()
        };
        self.latencies.reset();
        self.before.drops = stats.drops;
        if self.detail > Detail::None {
            sample.channels = stats.channels.iter().filter_map(|now| self.channel(now)).collect();
            let peer = |now: &PeerStats| Some((host_of(now.host.id)?, self.peer(now)?));
            sample.peers = stats.peers.iter().filter_map(peer).collect();
        }
        sample
    }

    fn channel(&mut self, now: &ChannelStats) -> Option<(ChannelId, ChannelCounts)> {
        let [sends, receptions, false_hits, lost_packets, joins, leaves] = growth(
            self.before.channels.entry(now.channel).or_default(),
            [now.sends, now.receptions, now.false_hits, now.lost_packets, now.joins, now.leaves],
        )?;
        let counts = ChannelCounts { sends, receptions, false_hits, lost_packets, joins, leaves };
        Some((now.channel, counts))
    }

    fn peer(&mut self, now: &PeerStats) -> Option<PairCounts> {
        let [sent, received, false_hits, lost_packets, retransmissions] = growth(
            self.before.peers.entry(now.host.id).or_default(),
            [now.sent, now.received, now.false_hits, now.lost_packets, now.retransmissions],
        )?;
        Some(PairCounts { sent, received, false_hits, lost_packets, retransmissions })
    }
}

/// How far each counter has moved, if any has. `before` catches up.
fn growth<const N: usize>(before: &mut [u64; N], now: [u64; N]) -> Option<[u64; N]> {
    let before = std::mem::replace(before, now);
    (before != now).then(|| std::array::from_fn(|n| now[n].saturating_sub(before[n])))
}

pub(crate) fn cost_ns(costs: &Costs, totals: &Totals) -> u64 {
    let charges = [
        (totals.data_packets_sent + totals.control_sends, costs.send_packet_ns),
        (totals.data_packets_received + totals.control_receptions, costs.receive_packet_ns),
        (totals.sends, costs.send_update_ns),
        (totals.receptions, costs.receive_update_ns),
        (totals.joins, costs.join_ns),
    ];
    charges.iter().map(|(count, each_ns)| *count as f64 * each_ns).sum::<f64>() as u64
}
