//! `consumer-groups`: tags share a channel when many hosts want them both.

use super::{fixed, linkage};
use crate::Options;
use crate::registry::Made;

pub(super) fn make(options: &Options) -> Made {
    fixed::from_profile(options, |demand, channels| {
        linkage::group(demand, channels, |tag| tag.subscribers.clone())
    })
}
