//! `round-robin`: the channel is the tag modulo the number of channels.

use super::fixed;
use crate::registry::Made;
use crate::{Limits, Map, Options, Rest, ValueMap};

pub(super) fn make(_: &Options) -> Made {
    fixed::from_limits(map)
}

pub(super) fn map(limits: &Limits) -> Map {
    fixed::fit(Map::ByValue(table(limits.value_channels())), limits)
}

pub(super) fn table(channels: u16) -> ValueMap {
    ValueMap { rest: Rest::Modulo(channels), blind: true, ..ValueMap::default() }
}
