//! Merges every host's samples into an [`Outcome`].

use std::collections::BTreeMap;

use gak::{ChannelId, HostId};
use hdrhistogram::Histogram;

use super::meter::histogram;
use super::{
    Breakdown, Bucket, ChannelCounts, ChannelFigures, Counts, Detail, FORMAT_VERSION, Figures,
    HostFigures, Latency, Method, Outcome, PairCounts, PairFigures, Sample, TagFigures,
};
use crate::trace::{Op, Row, Subscribers};
use crate::{InputError, Trace};

/// The samples of one run so far.
pub(crate) struct Tally<'a> {
    trace: &'a Trace,
    bucket_us: u64,
    /// For each bucket, the number of the first update after it.
    ends: Vec<u32>,
    run: Span,
    buckets: Vec<Span>,
    peak_cpu_ns: u64,
}

/// Sums over the whole run, or over one bucket.
#[derive(Default)]
struct Span {
    cluster: Sum,
    /// The maps that each host adopted. All adopt the same ones, so the cluster's is not their sum.
    maps: BTreeMap<HostId, u64>,
    /// Empty, like the tables below, unless this span is broken down.
    hosts: Vec<Sum>,
    channels: BTreeMap<(ChannelId, HostId), ChannelCounts>,
    pairs: BTreeMap<(HostId, HostId), PairCounts>,
    tags: Vec<TagFigures>,
}

#[derive(Clone, Default)]
struct Sum {
    counts: Counts,
    subscriptions: u64,
    drops: BTreeMap<String, u64>,
    latencies: Option<Histogram<u64>>,
}

impl<'a> Tally<'a> {
    /// Starts with what the trace alone decides: the oracle's accesses, and each tag's figures.
    pub(crate) fn new(trace: &'a Trace, method: &Method) -> Result<Self, InputError> {
        if trace.rows.is_empty() {
            return Err(InputError::new("the trace has no rows"));
        }
        let bucket_us = method.bucket_us(trace)?;
        let span = |detail| {
            let hosts = if method.detail >= detail { trace.hosts().len() } else { 0 };
            Span { hosts: vec![Sum::default(); hosts], ..Span::default() }
        };
        let (mut run, mut buckets, mut ends) = (span(Detail::Run), Vec::new(), Vec::new());
        let (mut subscribers, mut updates) = (Subscribers::new(trace), 0);
        for rows in trace.buckets(bucket_us) {
            let mut bucket = span(Detail::Bucket);
            for row in rows {
                if subscribers.apply(row) && row.op == Op::Pub {
                    let remote = subscribers.remote_len(row) as u64;
                    for span in [&mut run, &mut bucket] {
                        let accesses = remote + remote.min(1);
                        span.each(row.host, |sum| sum.counts.node.oracle_accesses += accesses);
                    }
                    updates += 1;
                }
            }
            bucket.count_tags(trace, rows, &subscribers, bucket_us as f64 / 1e6);
            buckets.push(bucket);
            ends.push(updates);
        }
        let seconds = (buckets.len() as u64 * bucket_us) as f64 / 1e6;
        run.count_tags(trace, &trace.rows, &subscribers, seconds);
        Ok(Self { trace, bucket_us, ends, run, buckets, peak_cpu_ns: 0 })
    }

    pub(crate) fn bucket_us(&self) -> u64 {
        self.bucket_us
    }

    pub(crate) fn buckets(&self) -> usize {
        self.buckets.len()
    }

    /// Adds a host's sample. One for a bucket that the run does not have is ignored.
    pub(crate) fn add(&mut self, bucket: usize, host: HostId, sample: &Sample) {
        let is_last = bucket + 1 == self.buckets.len();
        let Some(span) = self.buckets.get_mut(bucket) else { return };
        span.add(host, sample, sample.subscriptions);
        self.run.add(host, sample, if is_last { sample.subscriptions } else { 0 });
        self.peak_cpu_ns = self.peak_cpu_ns.max(sample.counts.modelled_cpu_ns);
    }

    /// Counts an update that a host never got, in the bucket in which it was published.
    pub(crate) fn miss(&mut self, host: HostId, update: u32) {
        let bucket = self.buckets.get_mut(self.ends.partition_point(|end| *end <= update));
        for span in bucket.into_iter().chain([&mut self.run]) {
            span.each(host, |sum| sum.counts.missed += 1);
        }
    }

    pub(crate) fn finish(mut self, gak: &str, fabric: &str, channels: u16, slip_s: f64) -> Outcome {
        // A delivery can fall in a later bucket than its reception, so only totals are reconciled.
        for sum in self.run.hosts.iter_mut().chain([&mut self.run.cluster]) {
            let node = &mut sum.counts.node;
            node.false_hits = node.receptions.saturating_sub(node.deliveries);
        }
        let (hosts, bucket_s) = (self.trace.hosts(), self.bucket_us as f64 / 1e6);
        let (figures, breakdown) = self.run.finish(hosts, self.buckets.len() as f64 * bucket_s);
        let buckets = self.buckets.into_iter().zip(0..).map(|(span, number)| {
            let (figures, breakdown) = span.finish(hosts, bucket_s);
            Bucket { start_s: (number * self.bucket_us) as f64 / 1e6, figures, breakdown }
        });
        Outcome {
            version: FORMAT_VERSION,
            gak: gak.to_owned(),
            fabric: fabric.to_owned(),
            channels,
            hosts: hosts.len(),
            duration_s: self.trace.duration().as_secs_f64(),
            slip_s,
            figures,
            peak_modelled_load: self.peak_cpu_ns as f64 / 1e9 / bucket_s,
            breakdown,
            bucket_s,
            buckets: buckets.collect(),
        }
    }
}

impl Span {
    /// Changes the cluster's sum, and the host's if it has one.
    fn each(&mut self, host: HostId, change: impl Fn(&mut Sum)) {
        self.hosts.get_mut(host.index()).into_iter().chain([&mut self.cluster]).for_each(change);
    }

    fn add(&mut self, host: HostId, sample: &Sample, subscriptions: u64) {
        self.each(host, |sum| sum.add(sample, subscriptions));
        if sample.counts.node.maps > 0 {
            *self.maps.entry(host).or_default() += sample.counts.node.maps;
        }
        if self.hosts.is_empty() {
            return;
        }
        for (channel, counts) in &sample.channels {
            *self.channels.entry((*channel, host)).or_default() += *counts;
        }
        for &(peer, both) in sample.peers.iter().filter(|(peer, _)| peer.index() < self.hosts.len())
        {
            let PairCounts { sent, retransmissions, .. } = both;
            let outward = PairCounts { sent, retransmissions, ..PairCounts::default() };
            let inward = PairCounts { sent: 0, retransmissions: 0, ..both };
            for (pair, counts) in [((host, peer), outward), ((peer, host), inward)] {
                if counts != PairCounts::default() {
                    *self.pairs.entry(pair).or_default() += counts;
                }
            }
        }
    }

    fn count_tags(&mut self, trace: &Trace, rows: &[Row], at_end: &Subscribers, seconds: f64) {
        if self.hosts.is_empty() {
            return;
        }
        let mut tags = BTreeMap::<_, (u64, BTreeMap<_, f64>)>::new();
        for row in rows.iter().filter(|row| row.op == Op::Pub) {
            let subscriptions = || (at_end.all(row).len() as u64, BTreeMap::new());
            let (_, producers) = tags.entry(trace.tag(row)).or_insert_with(subscriptions);
            *producers.entry(trace.hosts()[row.host.index()]).or_default() += 1.0;
        }
        let figures = tags.into_iter().map(|(tag, (subscriptions, producers))| TagFigures {
            tag,
            production_rate: producers.values().sum::<f64>() / seconds,
            producers: producers.into_iter().map(|(host, count)| (host, count / seconds)).collect(),
            subscriptions,
        });
        self.tags = figures.collect();
    }

    fn finish(mut self, numbers: &[u64], seconds: f64) -> (Figures, Option<Breakdown>) {
        self.cluster.counts.node.maps = self.maps.into_values().max().unwrap_or_default();
        let totals = self.cluster.counts.node;
        // With nothing to carry and nothing spent, nothing was wasted.
        let idle = totals.accesses() + totals.oracle_accesses == 0;
        let efficiency = Some(if idle { 1.0 } else { totals.efficiency() });
        let figures = Figures { efficiency, ..self.cluster.finish(seconds) };
        if self.hosts.is_empty() {
            return (figures, None);
        }
        let number = |host: HostId| numbers[host.index()];
        let channel = |channel, host, counts: ChannelCounts| ChannelFigures {
            channel,
            host,
            counts,
            density: counts.sends as f64 / seconds,
            join_leave_ratio: (counts.leaves > 0)
                .then(|| counts.joins as f64 / counts.leaves as f64),
        };
        let mut channels = BTreeMap::<_, ChannelCounts>::new();
        self.channels
            .iter()
            .for_each(|((id, _), counts)| *channels.entry(*id).or_default() += *counts);
        let (hosts, pairs) = (self.hosts.into_iter().zip(numbers), self.pairs.into_iter());
        let breakdown = Breakdown {
            by_host: hosts
                .map(|(sum, &host)| HostFigures { host, figures: sum.finish(seconds) })
                .collect(),
            by_channel: channels
                .into_iter()
                .map(|(id, counts)| channel(id, None, counts))
                .collect(),
            by_channel_and_host: (self.channels.into_iter())
                .map(|((id, host), counts)| channel(id, Some(number(host)), counts))
                .collect(),
            by_pair: pairs
                .map(|((from, to), counts)| PairFigures {
                    from: number(from),
                    to: number(to),
                    counts,
                })
                .collect(),
            by_tag: self.tags,
        };
        (figures, Some(breakdown))
    }
}

impl Sum {
    fn add(&mut self, sample: &Sample, subscriptions: u64) {
        self.counts += sample.counts;
        self.subscriptions += subscriptions;
        for (reason, count) in &sample.drops {
            *self.drops.entry(reason.clone()).or_default() += count;
        }
        for &(latency_us, count) in &sample.latencies {
            // Growing fails only for values far beyond any time.
            let _ = self.latencies.get_or_insert_with(histogram).record_n(latency_us, count);
        }
    }

    fn finish(self, seconds: f64) -> Figures {
        let node = self.counts.node;
        Figures {
            efficiency: None,
            counts: self.counts,
            system_traffic: node.accesses(),
            state_traffic: node.sends + node.receptions,
            overhead_traffic: node.control_sends + node.control_receptions,
            production_rate: node.updates as f64 / seconds,
            subscriptions: self.subscriptions,
            drops: self.drops,
            latency: self.latencies.map(|all| Latency {
                p50_us: all.value_at_quantile(0.5),
                p99_us: all.value_at_quantile(0.99),
                max_us: all.max(),
            }),
        }
    }
}
