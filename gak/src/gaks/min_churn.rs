//! `min-churn`: groups tags whose subscriptions change at similar rates, so that the joins and
//! leaves of restless tags stay off the channels of settled ones.

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::smallvec;

use super::by_value::{self, channel_of};
use crate::registry::Made;
use crate::{ChannelId, Demand, Options, Tag, TagSet, ValueMap};

/// The latest interval's share of a tag's churn.
const SMOOTHING: f64 = 0.3;
/// Regrouping is churn too, so it waits until a channel no longer tells much of a tag's churn:
/// until this share of the variance lies within channels.
const STALE: f64 = 0.5;

#[derive(Default)]
struct Churn {
    interest: Vec<Arc<TagSet>>,
    /// Subscriptions made or ended in one interval, smoothed, for each published tag.
    by_tag: HashMap<Tag, f64>,
}

pub(super) fn make(options: &Options) -> Made {
    let mut churn = Churn::default();
    by_value::feedback(options, move |demand, current, channels| {
        let mut tags = churn.measure(demand);
        tags.sort_by(|a, b| a.1.total_cmp(&b.1));
        let table = tags.iter().enumerate().map(|(rank, &(tag, _))| {
            (tag, smallvec![ChannelId((rank * usize::from(channels) / tags.len()) as u16)])
        });
        let grouped =
            ValueMap { table: table.collect(), rest: current.rest, ..ValueMap::default() };
        let within = |map| spread(&tags, channels, |tag| channel_of(map, tag));
        let stale = within(current) > STALE * spread(&tags, channels, |_| None);
        (stale && within(&grouped) < STALE * within(current)).then_some(grouped)
    })
}

impl Churn {
    fn measure(&mut self, demand: &Demand) -> Vec<(Tag, f64)> {
        let past = |tag| self.by_tag.get(&tag).map_or(0.0, |churn| churn * (1.0 - SMOOTHING));
        let mut tags: Vec<_> = demand.tags().map(|tag| (tag.tag, past(tag.tag))).collect();
        // When hosts come or go their numbers change, and the two snapshots cannot be compared.
        if self.interest.len() == demand.hosts() {
            for (before, now) in self.interest.iter().zip(demand.interest()) {
                for (one, other) in [(before, now), (now, before)] {
                    let mut changed = TagSet::clone(one);
                    changed.subtract(other);
                    for range in changed.ranges() {
                        let from = tags.partition_point(|(tag, _)| tag < range.start());
                        let inside =
                            tags[from..].iter_mut().take_while(|(tag, _)| tag <= range.end());
                        inside.for_each(|(_, churn)| *churn += SMOOTHING);
                    }
                }
            }
        }
        self.interest = demand.interest().to_vec();
        self.by_tag = tags.iter().copied().collect();
        tags
    }
}

/// The sum of squared distances from each tag's churn to the mean of its channel.
fn spread(tags: &[(Tag, f64)], channels: u16, channel: impl Fn(Tag) -> Option<ChannelId>) -> f64 {
    // Count, mean and sum of squares, as Welford keeps them. The last group is the unicast tags.
    let mut groups = vec![(0.0, 0.0, 0.0); usize::from(channels) + 1];
    for &(tag, churn) in tags {
        let (count, mean, squares) =
            &mut groups[channel(tag).map_or(channels.into(), ChannelId::index)];
        let off = churn - *mean;
        *count += 1.0;
        *mean += off / *count;
        *squares += off * (churn - *mean);
    }
    groups.into_iter().map(|(_, _, squares)| squares).sum()
}
