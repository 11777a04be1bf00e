//! Operations on sets of tags that leave both as they are.

use gak::TagSet;

/// The tags of `set` that are not in `other`.
pub(crate) fn without(set: &TagSet, other: &TagSet) -> TagSet {
    let mut rest = set.clone();
    rest.subtract(other);
    rest
}

/// The tags that are in both.
pub(crate) fn common(set: &TagSet, other: &TagSet) -> TagSet {
    without(set, &without(set, other))
}
