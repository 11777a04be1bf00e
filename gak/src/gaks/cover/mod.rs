//! `cover`: channels are host sets, and senders cover each update's subscribers with them.

use foldhash::HashMap;

use crate::registry::Made;
use crate::{Demand, Gak, HostSet, Limits, Map, Options};

struct Cover;

pub(super) fn make(_: &Options) -> Made {
    Ok(Box::new(Cover))
}

impl Gak for Cover {
    fn initial(&mut self, _: &Limits) -> Map {
        Map::unicast()
    }

    fn replans(&self) -> bool {
        true
    }

    fn replan(&mut self, demand: &Demand, current: &Map) -> Option<Map> {
        let mut waste = HashMap::<&HostSet, (f64, usize)>::default();
        for (order, tag) in demand.tags().enumerate().filter(|(_, t)| t.subscribers.len() > 2) {
            let copies = tag.subscribers.len() - 2;
            waste.entry(tag.subscribers).or_insert((0.0, order)).0 += tag.rate * copies as f64;
        }
        let mut sets: Vec<_> = waste.into_iter().collect();
        sets.sort_by(|(_, a), (_, b)| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
        sets.truncate(demand.limits().destination_channels().into());
        let members = sets.into_iter().map(|(hosts, _)| hosts.clone()).collect();
        Some(super::fixed::fit(Map::by_destination(members), demand.limits()))
            .filter(|map| map != current)
    }
}
