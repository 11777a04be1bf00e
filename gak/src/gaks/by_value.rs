//! What the feedback GAKs that route by value share.

use foldhash::HashMap;

use super::{fixed, round_robin};
use crate::registry::Made;
use crate::{ChannelId, Demand, Gak, HostId, HostSet, Limits, Map, Options, Tag, ValueMap};

struct Feedback<F> {
    start: Option<Map>,
    plan: F,
}

/// A GAK that replans with `plan`, which is given the current map and one channel or more.
pub(super) fn feedback(
    options: &Options,
    plan: impl FnMut(&Demand, &ValueMap, u16) -> Option<ValueMap> + Send + 'static,
) -> Made {
    let first = options.map.as_ref().map(|file| &file.phases()[0].1);
    let start = first.filter(|map| matches!(map, Map::ByValue(_))).cloned();
    Ok(Box::new(Feedback { start, plan }))
}

impl<F: FnMut(&Demand, &ValueMap, u16) -> Option<ValueMap> + Send> Gak for Feedback<F> {
    fn initial(&mut self, limits: &Limits) -> Map {
        self.start.clone().map_or_else(|| round_robin::map(limits), |map| fixed::fit(map, limits))
    }

    fn replans(&self) -> bool {
        true
    }

    fn replan(&mut self, demand: &Demand, current: &Map) -> Option<Map> {
        let channels = demand.limits().value_channels();
        if channels == 0 || demand.flows().is_empty() {
            return None;
        }
        let from = match fixed::fit(current.clone(), demand.limits()) {
            // A map from a file may use few enough channels for the fabric, but not the lowest.
            Map::ByValue(map) if map.used().last().is_some_and(|id| id.0 >= channels) => {
                fixed::fit_values(map, demand.limits())
            }
            Map::ByValue(map) => map,
            Map::ByDestination(_) => round_robin::table(channels),
        };
        // Hosts that report demand exchange interest too, so a planned map need not be blind.
        let planned =
            (self.plan)(demand, &from, channels).map(|map| ValueMap { blind: false, ..map });
        let next = with_producers(planned.unwrap_or(from), demand);
        (next != *current).then_some(next)
    }
}

/// Gives each channel to its busiest senders, on a fabric that limits them.
pub(super) fn with_producers(mut map: ValueMap, demand: &Demand) -> Map {
    map.producers = demand.limits().producer_limit().map(|most| {
        let mut rates = vec![HashMap::default(); demand.limits().value_channels().into()];
        for flow in demand.flows() {
            for channel in map.channels(flow.tag) {
                *rates[channel.index()].entry(flow.sender).or_default() += flow.rate;
            }
        }
        rates.into_iter().map(|rates| busiest(rates, most)).collect()
    });
    Map::ByValue(map)
}

/// The `most` hosts with the highest rates.
pub(super) fn busiest(rates: impl IntoIterator<Item = (HostId, f64)>, most: usize) -> HostSet {
    let mut rates: Vec<_> = rates.into_iter().filter(|&(_, rate)| rate > 0.0).collect();
    rates.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
    rates.into_iter().take(most).map(|(host, _)| host).collect()
}

/// The first channel of a tag, unless it goes by unicast.
pub(super) fn channel_of(map: &ValueMap, tag: Tag) -> Option<ChannelId> {
    map.channels(tag).first().copied()
}

/// Who is on each channel, given what they subscribe to.
pub(super) fn members(map: &ValueMap, demand: &Demand) -> Vec<HostSet> {
    let mut members = vec![HostSet::new(); demand.limits().value_channels().into()];
    for (host, interest) in (0..u16::MAX).map(HostId).zip(demand.interest()) {
        for channel in map.joins(interest) {
            members[channel.index()].insert(host);
        }
    }
    members
}
