//! The tags that the application wants, and how they have changed since the cluster was told.

use std::ops::RangeInclusive;

use foldhash::HashSet;
use gak::{Tag, TagSet};

use crate::spans::Spans;

/// A range with fewer tags than this is stored tag by tag, for the quickest look-up.
const NARROW: u64 = 16;

const SIEVE_BITS: u32 = 10;

/// Single tags, behind a sieve that turns most others away with one load.
#[derive(Debug)]
struct Narrow {
    tags: HashSet<u64>,
    /// How many of the tags fall in each hole.
    sieve: Box<[u32; 1 << SIEVE_BITS]>,
}

impl Default for Narrow {
    fn default() -> Self {
        Self { tags: HashSet::default(), sieve: Box::new([0; _]) }
    }
}

impl Narrow {
    /// Fibonacci hashing, which spreads neighbouring cells evenly.
    #[inline(always)]
    fn hole(tag: u64) -> usize {
        (tag.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - SIEVE_BITS)) as usize
    }

    #[inline(always)]
    fn contains(&self, tag: u64) -> bool {
        self.sieve[Self::hole(tag)] != 0 && self.tags.contains(&tag)
    }

    fn insert(&mut self, tag: u64) {
        self.sieve[Self::hole(tag)] += u32::from(self.tags.insert(tag));
    }

    fn remove(&mut self, tags: RangeInclusive<u64>) {
        let forget = |tag| self.sieve[Self::hole(tag)] -= 1;
        if tags.end() - tags.start() < self.tags.len() as u64 {
            tags.filter(|tag| self.tags.remove(tag)).for_each(forget);
        } else {
            self.tags.extract_if(|tag| tags.contains(tag)).for_each(forget);
        }
    }
}

/// The filter that false hits stop at.
#[derive(Debug, Default)]
pub struct Subscriptions {
    narrow: Narrow,
    wide: Spans,
    added: Spans,
    removed: Spans,
}

impl Subscriptions {
    /// Whether the application wants this tag.
    #[inline(always)]
    pub fn contains(&self, tag: Tag) -> bool {
        self.narrow.contains(tag.0) || !self.wide.is_empty() && self.wide.contains(tag.0)
    }

    /// Adds tags.
    pub fn insert(&mut self, tags: RangeInclusive<Tag>) {
        let (first, last) = (tags.start().0, tags.end().0);
        match last.checked_sub(first) {
            None => return,
            Some(..NARROW) => (first..=last).for_each(|tag| self.narrow.insert(tag)),
            Some(_) => self.wide.insert(first, last),
        }
        self.added.insert(first, last);
        self.removed.remove(first, last);
    }

    /// Takes tags away, however they were added.
    pub fn remove(&mut self, tags: RangeInclusive<Tag>) {
        let (first, last) = (tags.start().0, tags.end().0);
        if first > last {
            return;
        }
        self.narrow.remove(first..=last);
        self.wide.remove(first, last);
        self.added.remove(first, last);
        self.removed.insert(first, last);
    }

    /// Whether [`take_changes`](Self::take_changes) has anything.
    #[inline]
    pub fn has_changes(&self) -> bool {
        !(self.added.is_empty() && self.removed.is_empty())
    }

    /// The tags added and those removed since the last call. No tag is in both.
    pub fn take_changes(&mut self) -> (TagSet, TagSet) {
        (self.added.take(), self.removed.take())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_filter_and_its_changes_agree_with_a_plain_set() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut subscriptions, mut told) = (Subscriptions::default(), TagSet::new());
        let mut plain = [false; 200];
        for step in 0..2000 {
            let (first, add) = (random.usize(..150), random.bool());
            let last = first + random.usize(..50);
            plain[first..=last].fill(add);
            let edit = if add { Subscriptions::insert } else { Subscriptions::remove };
            edit(&mut subscriptions, Tag(first as u64)..=Tag(last as u64));
            if step % 5 == 0 {
                let (added, removed) = subscriptions.take_changes();
                told.union_with(&added);
                told.subtract(&removed);
                for (tag, wanted) in (0..).map(Tag).zip(plain) {
                    assert_eq!((subscriptions.contains(tag), told.contains(tag)), (wanted, wanted));
                }
            }
        }
    }
}
