//! A snapshot of who sends what to whom.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::{Costs, HostId, HostSet, Limits, Tag, TagSet};

/// One host's updates on one tag.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flow {
    /// The publisher.
    pub sender: HostId,
    /// The tag.
    pub tag: Tag,
    /// Updates a second.
    pub rate: f64,
}

/// The demand for one tag.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct TagDemand<'a> {
    /// The tag.
    pub tag: Tag,
    /// Updates a second, from all senders.
    pub rate: f64,
    /// Who wants it, senders included.
    pub subscribers: &'a HostSet,
    /// One flow for each sender.
    pub flows: &'a [Flow],
}

/// Everything that a GAK plans from.
#[derive(Clone, Debug)]
pub struct Demand {
    limits: Limits,
    costs: Costs,
    interest: Vec<Arc<TagSet>>,
    /// By tag, then sender.
    flows: Vec<Flow>,
    tags: Vec<Published>,
    bundling: f64,
    elapsed: Duration,
    horizon: Duration,
}

#[derive(Clone, Debug)]
struct Published {
    tag: Tag,
    rate: f64,
    subscribers: HostSet,
    flows: Range<usize>,
}

impl Demand {
    /// Rates are capped here, so that no sum of them overflows.
    pub(crate) const MAX_RATE: f64 = 1e12;

    /// Finds the subscribers of each flow. `interest` has an entry for every host, by [`HostId`].
    ///
    /// Repeated flows are added up. Flows with no rate, or from an unknown host, are dropped.
    pub fn new(
        limits: Limits,
        costs: Costs,
        mut interest: Vec<Arc<TagSet>>,
        mut flows: Vec<Flow>,
    ) -> Self {
        interest.truncate(u16::MAX.into());
        flows.retain(|flow| flow.rate > 0.0 && flow.sender.index() < interest.len());
        flows.sort_unstable_by_key(|flow| (flow.tag, flow.sender));
        flows.dedup_by(|next, kept| {
            let same = (next.tag, next.sender) == (kept.tag, kept.sender);
            kept.rate += if same { next.rate } else { 0.0 };
            same
        });
        flows.iter_mut().for_each(|flow| flow.rate = flow.rate.min(Self::MAX_RATE));

        let mut tags = Vec::<Published>::new();
        for run in flows.chunk_by(|a, b| a.tag == b.tag) {
            let start = tags.last().map_or(0, |last| last.flows.end);
            tags.push(Published {
                tag: run[0].tag,
                rate: run.iter().map(|flow| flow.rate).sum(),
                subscribers: HostSet::new(),
                flows: start..start + run.len(),
            });
        }
        let keys: Vec<Tag> = tags.iter().map(|published| published.tag).collect();
        for (host, wanted) in (0..u16::MAX).map(HostId).zip(&interest) {
            for range in wanted.ranges() {
                let from = keys.partition_point(|tag| tag < range.start());
                for published in tags[from..].iter_mut().take_while(|t| t.tag <= *range.end()) {
                    published.subscribers.insert(host);
                }
            }
        }
        let (elapsed, horizon) = (Duration::ZERO, Duration::from_secs(2));
        Self { limits, costs, interest, flows, tags, bundling: 1.0, elapsed, horizon }
    }

    /// Sets the mean number of updates in a packet. The default is 1.
    #[must_use]
    pub fn with_bundling(self, updates_per_packet: f64) -> Self {
        Self { bundling: updates_per_packet.max(1.0), ..self }
    }

    /// Sets the time since this GAK took over. The default is zero.
    #[must_use]
    pub fn with_elapsed(self, elapsed: Duration) -> Self {
        Self { elapsed, ..self }
    }

    /// Sets the time until the next replan. The default is 2 s.
    #[must_use]
    pub fn with_horizon(self, horizon: Duration) -> Self {
        Self { horizon, ..self }
    }

    /// The fabric's limits.
    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// The fabric's costs.
    pub fn costs(&self) -> &Costs {
        &self.costs
    }

    /// The number of hosts.
    pub fn hosts(&self) -> usize {
        self.interest.len()
    }

    /// What each host subscribes to, by [`HostId`].
    pub fn interest(&self) -> &[Arc<TagSet>] {
        &self.interest
    }

    /// Every flow, in order of tag and then sender.
    pub fn flows(&self) -> &[Flow] {
        &self.flows
    }

    /// Every tag that is published, in ascending order.
    pub fn tags(&self) -> impl ExactSizeIterator<Item = TagDemand<'_>> + Clone {
        self.tags.iter().map(|published| TagDemand {
            tag: published.tag,
            rate: published.rate,
            subscribers: &published.subscribers,
            flows: &self.flows[published.flows.clone()],
        })
    }

    /// The time since this GAK took over.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// The time until the next replan.
    pub fn horizon(&self) -> Duration {
        self.horizon
    }

    /// The cost of sending one update, with bundling.
    pub fn send_cost(&self) -> f64 {
        self.costs.send_ns(self.bundling)
    }

    /// The cost of receiving one update, with bundling.
    pub fn receive_cost(&self) -> f64 {
        self.costs.receive_ns(self.bundling)
    }

    /// What it costs the hosts to agree on a new map, apart from its joins: some 8 packets each.
    pub(crate) fn adoption_cost(&self) -> f64 {
        8.0 * self.costs.control_ns() * self.hosts() as f64
    }
}
