//! Two rounds of statistics, turned into rates.

use std::collections::BTreeMap;
use std::time::Instant;

use gak::{ChannelId, Epoch, NodeId, Tag};
use gak_node::{ChannelStats, HostInfo, Stats, Totals};

pub(super) struct Sample {
    pub(super) at: Instant,
    pub(super) stats: Stats,
}

/// Events a second.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rates {
    pub(super) updates: f64,
    pub(super) sends: f64,
    pub(super) receptions: f64,
    pub(super) deliveries: f64,
    pub(super) false_hits: f64,
    pub(super) control: f64,
    pub(super) oracle: f64,
    pub(super) drops: f64,
}

#[derive(Debug)]
pub(super) struct HostRow {
    pub(super) name: String,
    pub(super) state: &'static str,
    /// With its joined channels and subscriptions, if it answered.
    pub(super) figures: Option<(Rates, usize, u64)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ChannelRow {
    pub(super) members: u64,
    /// Hosts that have joined it and that it does not reach.
    pub(super) dead: u64,
    pub(super) rates: Rates,
}

/// A cluster at one moment.
#[derive(Debug, Default)]
pub struct Frame {
    /// The cluster's name, its GAK and its map.
    pub(super) title: Option<(String, String, Epoch)>,
    pub(super) cluster: Rates,
    /// The sum over the hosts, each since it started.
    pub(super) lifetime: Totals,
    pub(super) hosts: Vec<HostRow>,
    pub(super) channels: BTreeMap<ChannelId, ChannelRow>,
    /// Updates a second, and publishers.
    pub(super) tags: BTreeMap<Tag, (f64, u64)>,
}

impl Frame {
    pub(super) fn new(
        hosts: &[HostInfo],
        before: &BTreeMap<NodeId, Sample>,
        now: &BTreeMap<NodeId, Sample>,
    ) -> Self {
        let mut frame = Self::default();
        let newest = now.values().map(|sample| &sample.stats).max_by_key(|stats| stats.epoch);
        frame.title = newest.map(|stats| (stats.cluster.clone(), stats.gak.clone(), stats.epoch));
        for host in hosts {
            let sample = now.get(&host.id);
            let state = match sample.map(|sample| &sample.stats) {
                None if host.metrics.is_none() => "no metrics",
                None => "no answer",
                Some(stats) if stats.control_channel_dead => "no multicast",
                Some(stats) if stats.channels.iter().any(|channel| channel.dead) => "dead channel",
                Some(stats) if stats.planner == host.id => "planner",
                Some(_) => "",
            };
            let figures = sample.map(|sample| {
                let joined = sample.stats.channels.iter().filter(|channel| channel.joined).count();
                let rates = frame.add(before.get(&host.id).unwrap_or(sample), sample);
                (rates, joined, sample.stats.subscriptions)
            });
            frame.hosts.push(HostRow { name: host.name.clone(), state, figures });
        }
        frame.channels.retain(|_, row| row.members > 0 || row.rates.sends > 0.0);
        frame
    }

    /// Adds one host's share, and returns it.
    fn add(&mut self, before: &Sample, now: &Sample) -> Rates {
        let seconds = (now.at - before.at).as_secs_f64().max(1e-3);
        let (before, now) = (&before.stats, &now.stats);
        let rate = |count: u64| count as f64 / seconds;
        let drops = |stats| crate::traffic_drops(stats).map(|(_, count)| count as f64).sum::<f64>();
        let change = now.totals - before.totals;
        let rates = Rates {
            updates: rate(change.updates),
            sends: rate(change.sends),
            receptions: rate(change.receptions),
            deliveries: rate(change.deliveries),
            false_hits: rate(change.false_hits),
            control: rate(change.control_sends) + rate(change.control_receptions),
            oracle: rate(change.oracle_accesses),
            drops: (drops(now) - drops(before)).max(0.0) / seconds,
        };
        self.cluster.add(rates);
        self.lifetime += now.totals;

        let earlier: BTreeMap<_, _> = before.channels.iter().map(|c| (c.channel, c)).collect();
        for channel in &now.channels {
            let grown = |count: fn(&ChannelStats) -> u64| {
                let was = earlier.get(&channel.channel).map_or(0, |was| count(was));
                rate(count(channel).saturating_sub(was))
            };
            let row = self.channels.entry(channel.channel).or_default();
            row.members += u64::from(channel.joined);
            row.dead += u64::from(channel.dead);
            row.rates.add(Rates {
                sends: grown(|c| c.sends),
                receptions: grown(|c| c.receptions),
                false_hits: grown(|c| c.false_hits),
                drops: grown(|c| c.lost_packets),
                ..Rates::default()
            });
        }
        for tag in &now.tags {
            let (rate, publishers) = self.tags.entry(tag.tag).or_default();
            (*rate, *publishers) = (*rate + tag.rate, *publishers + 1);
        }
        rates
    }
}

impl Rates {
    fn add(&mut self, other: Self) {
        self.updates += other.updates;
        self.sends += other.sends;
        self.receptions += other.receptions;
        self.deliveries += other.deliveries;
        self.false_hits += other.false_hits;
        self.control += other.control;
        self.oracle += other.oracle;
        self.drops += other.drops;
    }

    pub(super) fn accesses(&self) -> f64 {
        self.sends + self.receptions + self.control
    }
}
