//! `greedy` and `greedy-feedback`: the busiest tags get a channel each, and the rest share the last.

use smallvec::smallvec;

use super::{by_value, fixed};
use crate::registry::Made;
use crate::{ChannelId, Demand, Options, Rest, ValueMap};

pub(super) fn make(options: &Options) -> Made {
    fixed::from_profile(options, |demand, channels| plan(demand, &ValueMap::default(), channels))
}

pub(super) fn make_feedback(options: &Options) -> Made {
    by_value::feedback(options, |demand, current, channels| Some(plan(demand, current, channels)))
}

fn plan(demand: &Demand, current: &ValueMap, channels: u16) -> ValueMap {
    let shared = ChannelId(channels - 1);
    let mut busiest: Vec<_> = demand.tags().collect();
    // On a tie a tag keeps its channel, which spares its subscribers a join.
    let held = |tag| current.table.get(&tag).and_then(|on| on.first()).filter(|&&id| id < shared);
    busiest.sort_by(|a, b| {
        b.rate.total_cmp(&a.rate).then_with(|| held(a.tag).is_none().cmp(&held(b.tag).is_none()))
    });
    busiest.truncate(shared.index());

    let mut owners = vec![None; shared.index()];
    busiest.retain(|busy| match held(busy.tag) {
        Some(channel) if owners[channel.index()].is_none() => {
            owners[channel.index()] = Some(busy.tag);
            false
        }
        _ => true,
    });
    for (free, busy) in owners.iter_mut().filter(|owner| owner.is_none()).zip(busiest) {
        *free = Some(busy.tag);
    }
    let table = (0..).zip(owners).filter_map(|(id, tag)| Some((tag?, smallvec![ChannelId(id)])));
    ValueMap { table: table.collect(), rest: Rest::Channel(shared), blind: true, producers: None }
}
