//! `broadcast`: one channel that every host joins, as DIS has it.

use super::fixed;
use crate::registry::Made;
use crate::{Map, Options, Rest, ValueMap};

pub(super) fn make(_: &Options) -> Made {
    fixed::from_limits(|limits| {
        let map = ValueMap { rest: Rest::Broadcast, blind: true, ..ValueMap::default() };
        fixed::fit(Map::ByValue(map), limits)
    })
}
