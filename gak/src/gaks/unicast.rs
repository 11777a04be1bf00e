//! `unicast`: a copy to each subscriber. It has no false hits, and is never under 50% efficient.

use super::fixed;
use crate::registry::Made;
use crate::{Map, Options};

pub(super) fn make(_: &Options) -> Made {
    fixed::from_limits(|_| Map::unicast())
}
