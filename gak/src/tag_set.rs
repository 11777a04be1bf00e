//! Sets of tags.

use std::fmt;
use std::ops::RangeInclusive;

use crate::Tag;

/// A set of tags, as ranges, so that a row of a million cells costs no more than one cell.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct TagSet {
    /// First and last tags: ascending, and with a gap between neighbours.
    ranges: Vec<(u64, u64)>,
}

impl TagSet {
    /// The empty set.
    pub const fn new() -> Self {
        Self { ranges: Vec::new() }
    }

    /// Whether `tag` is in the set.
    #[inline]
    pub fn contains(&self, tag: Tag) -> bool {
        let index = self.ranges.partition_point(|&(_, last)| last < tag.0);
        self.ranges.get(index).is_some_and(|&(first, _)| first <= tag.0)
    }

    /// Whether there are no tags.
    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// The number of tags, or `u64::MAX` for all of them.
    pub fn len(&self) -> u64 {
        let lengths = self.ranges.iter().map(|(first, last)| (last - first).saturating_add(1));
        lengths.fold(0, u64::saturating_add)
    }

    /// The fewest ranges that make up the set, in ascending order.
    pub fn ranges(&self) -> impl ExactSizeIterator<Item = RangeInclusive<Tag>> + Clone + '_ {
        self.ranges.iter().map(|&(first, last)| Tag(first)..=Tag(last))
    }

    /// Adds the tags of `other`.
    pub fn union_with(&mut self, other: &Self) {
        if other.is_empty() {
            return;
        }
        let mut merged = Vec::with_capacity(self.ranges.len() + other.ranges.len());
        let mut ours = self.ranges.as_slice();
        for &(first, mut last) in &other.ranges {
            let clear = ours.partition_point(|range| range.1.saturating_add(1) < first);
            merged.extend_from_slice(&ours[..clear]);
            ours = &ours[clear..];
            let first = ours.first().map_or(first, |range| range.0.min(first));
            while let [next, rest @ ..] = ours
                && next.0 <= last.saturating_add(1)
            {
                (last, ours) = (last.max(next.1), rest);
            }
            append(&mut merged, (first, last));
        }
        merged.extend_from_slice(ours);
        self.ranges = merged;
    }

    /// Removes the tags of `other`.
    pub fn subtract(&mut self, other: &Self) {
        if other.is_empty() {
            return;
        }
        let mut kept = Vec::with_capacity(self.ranges.len());
        let mut cuts = other.ranges.as_slice();
        'ranges: for &(mut first, last) in &self.ranges {
            while let [cut, rest @ ..] = cuts
                && cut.0 <= last
            {
                if cut.0 > first {
                    kept.push((first, cut.0 - 1));
                }
                if cut.1 >= last {
                    // The cut may reach into the next range too.
                    continue 'ranges;
                }
                (first, cuts) = (first.max(cut.1 + 1), rest);
            }
            kept.push((first, last));
        }
        self.ranges = kept;
    }
}

/// Appends a range that starts no earlier than the last one, joining the two if they touch.
fn append(ranges: &mut Vec<(u64, u64)>, (first, last): (u64, u64)) {
    match ranges.last_mut() {
        Some(tail) if first <= tail.1.saturating_add(1) => tail.1 = tail.1.max(last),
        _ => ranges.push((first, last)),
    }
}

impl FromIterator<RangeInclusive<Tag>> for TagSet {
    fn from_iter<I: IntoIterator<Item = RangeInclusive<Tag>>>(ranges: I) -> Self {
        let filled = ranges.into_iter().filter(|range| !range.is_empty());
        let mut sorted: Vec<_> = filled.map(|range| (range.start().0, range.end().0)).collect();
        sorted.sort_unstable();
        let mut ranges = Vec::new();
        sorted.into_iter().for_each(|range| append(&mut ranges, range));
        Self { ranges }
    }
}

impl FromIterator<Tag> for TagSet {
    fn from_iter<I: IntoIterator<Item = Tag>>(tags: I) -> Self {
        tags.into_iter().map(|tag| tag..=tag).collect()
    }
}

impl fmt::Debug for TagSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.ranges.iter().map(|&(first, last)| first..=last)).finish()
    }
}
