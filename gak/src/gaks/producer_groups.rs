//! `producer-groups`: tags share a channel when many hosts send them both. It suits fabrics that
//! allow one sender on a channel.

use super::{fixed, linkage};
use crate::Options;
use crate::registry::Made;

pub(super) fn make(options: &Options) -> Made {
    fixed::from_profile(options, |demand, channels| {
        linkage::group(demand, channels, |tag| tag.flows.iter().map(|flow| flow.sender).collect())
    })
}
