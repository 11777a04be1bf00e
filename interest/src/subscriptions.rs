//! Reference counts over ranges of tags.
//!
//! The count is a step function, kept as its steps. Moving one end of a range touches two steps,
//! however long the range and however many others overlap it.

use std::ops::RangeInclusive;

use foldhash::HashMap;
use gak::{Tag, TagSet};
use gak_node::Handle;

/// Many holders' ranges of tags, merged: a tag is subscribed while anything holds it.
///
/// Changes gather until [`commit`](Self::commit), so a tag that one holder drops and another takes
/// up in the same frame is never left.
#[derive(Debug, Default)]
pub struct Subscriptions {
    /// Ascending: from this tag until the next step, the count is this.
    steps: Vec<(u64, i64)>,
    /// From this tag on, the count is to change by this.
    pending: HashMap<u64, i64>,
}

/// What a commit changed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// Tags that are now wanted and were not.
    pub joined: TagSet,
    /// Tags that were wanted and no longer are.
    pub left: TagSet,
}

impl Subscriptions {
    /// Holds nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Counts one more holder of each of `tags`.
    pub fn hold(&mut self, tags: RangeInclusive<Tag>) {
        self.count(tags, 1);
    }

    /// Counts one holder fewer. A commit never takes a count below zero.
    pub fn release(&mut self, tags: RangeInclusive<Tag>) {
        self.count(tags, -1);
    }

    /// Whether `tag` was held at the last commit.
    pub fn contains(&self, tag: Tag) -> bool {
        let after = self.steps.partition_point(|&(from, _)| from <= tag.0);
        self.steps[..after].last().is_some_and(|&(_, count)| count > 0)
    }

    /// Everything that was held at the last commit.
    pub fn tags(&self) -> TagSet {
        let mut held = Runs::default();
        self.steps.iter().for_each(|&(from, count)| held.set(from, count > 0));
        held.finish()
    }

    /// Applies what has been held and released since the last commit.
    pub fn commit(&mut self) -> Changes {
        if self.pending.is_empty() {
            return Changes::default();
        }
        let mut pending: Vec<_> = self.pending.drain().filter(|&(_, by)| by != 0).collect();
        // Draining visits every bucket, so one busy frame must not leave the table large for ever.
        self.pending.shrink_to(8 * pending.len().max(512));
        pending.sort_unstable_by_key(|&(from, _)| from);

        let mut steps = Vec::with_capacity(self.steps.len() + pending.len());
        let (mut joined, mut left) = (Runs::default(), Runs::default());
        let (mut old, mut pending) = (self.steps.iter().peekable(), pending.iter().peekable());
        let (mut before, mut change, mut last) = (0, 0, 0);
        while let Some(at) = old.peek().into_iter().chain(pending.peek()).map(|step| step.0).min() {
            before = old.next_if(|step| step.0 == at).map_or(before, |step| step.1);
            change += pending.next_if(|step| step.0 == at).map_or(0, |step| step.1);
            let after = (before + change).max(0);
            if after != last {
                steps.push((at, after));
                last = after;
            }
            joined.set(at, before == 0 && after > 0);
            left.set(at, before > 0 && after == 0);
        }
        self.steps = steps;
        Changes { joined: joined.finish(), left: left.finish() }
    }

    /// Changes the count of every tag from `from` on.
    #[inline]
    pub(crate) fn step(&mut self, from: u64, by: i64) {
        *self.pending.entry(from).or_default() += by;
    }

    fn count(&mut self, tags: RangeInclusive<Tag>, by: i64) {
        if !tags.is_empty() {
            self.step(tags.start().0, by);
            if let Some(after) = tags.end().0.checked_add(1) {
                self.step(after, -by);
            }
        }
    }
}

impl Changes {
    /// Makes the same changes to a node's subscriptions.
    pub fn apply(&self, node: &Handle) {
        self.joined.ranges().for_each(|tags| node.subscribe_range(tags));
        self.left.ranges().for_each(|tags| node.unsubscribe_range(tags));
    }

    /// Whether nothing changed.
    pub fn is_empty(&self) -> bool {
        self.joined.is_empty() && self.left.is_empty()
    }
}

/// Collects the ranges over which a condition holds, from a sweep in ascending order.
#[derive(Default)]
struct Runs {
    closed: Vec<RangeInclusive<Tag>>,
    open: Option<u64>,
}

impl Runs {
    #[inline]
    fn set(&mut self, from: u64, holds: bool) {
        if holds {
            self.open.get_or_insert(from);
        } else if let Some(start) = self.open.take() {
            self.closed.push(Tag(start)..=Tag(from - 1));
        }
    }

    fn finish(self) -> TagSet {
        let to_the_end = self.open.map(|start| Tag(start)..=Tag(u64::MAX));
        self.closed.into_iter().chain(to_the_end).collect()
    }
}
