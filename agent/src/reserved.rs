//! The tags that agents and filters keep for themselves. They never cross a WAN.

use gak::{Tag, TagSet};

/// Subscribers announce their filters on this.
pub(crate) const FILTERS: Tag = Tag(0xF100 << 48);
/// An agent that links its cluster to others subscribes to this. Nothing is sent on it.
pub(crate) const LINKING: Tag = Tag(FILTERS.0 + 1);
/// No agent subscribes to this, which tells one from a host that subscribes to everything.
pub(crate) const NOT_LINKING: Tag = Tag(FILTERS.0 + 2);

pub(crate) fn tags() -> TagSet {
    TagSet::from_iter([FILTERS..=NOT_LINKING])
}

pub(crate) fn contains(tag: Tag) -> bool {
    (FILTERS..=NOT_LINKING).contains(&tag)
}
