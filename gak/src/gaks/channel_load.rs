//! `channel-load`: levels traffic over the channels, by bin packing.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use smallvec::smallvec;

use super::by_value;
use crate::registry::Made;
use crate::{ChannelId, Demand, Options, ValueMap};

/// A new packing moves nearly every tag, so the busiest channel must be this much worse than need be.
const TOLERANCE: f64 = 1.1;

pub(super) fn make(options: &Options) -> Made {
    by_value::feedback(options, |demand, current, channels| {
        let packed = pack(demand, current, channels);
        let unplaced = demand.tags().any(|tag| current.channels(tag.tag).is_empty());
        let uneven = peak(demand, current, channels) > TOLERANCE * peak(demand, &packed, channels);
        (unplaced || uneven).then_some(packed)
    })
}

/// Puts each tag, busiest first, on the lightest channel: within 4/3 of the best (Graham's bound).
fn pack(demand: &Demand, current: &ValueMap, channels: u16) -> ValueMap {
    let mut tags: Vec<_> = demand.tags().collect();
    tags.sort_by(|a, b| b.rate.total_cmp(&a.rate));
    // The bits of floats that are not negative sort as the floats do.
    let mut loads: BinaryHeap<_> =
        (0..channels).map(|id| Reverse((0_u64, ChannelId(id)))).collect();
    let mut table = BTreeMap::new();
    for tag in tags {
        let Some(mut lightest) = loads.peek_mut() else { break };
        let Reverse((load, channel)) = &mut *lightest;
        *load = (f64::from_bits(*load) + tag.rate).to_bits();
        table.insert(tag.tag, smallvec![*channel]);
    }
    ValueMap { table, rest: current.rest, ..ValueMap::default() }
}

fn peak(demand: &Demand, map: &ValueMap, channels: u16) -> f64 {
    let mut loads = vec![0.0; channels.into()];
    for tag in demand.tags() {
        map.channels(tag.tag).iter().for_each(|channel| loads[channel.index()] += tag.rate);
    }
    loads.into_iter().fold(0.0, f64::max)
}
