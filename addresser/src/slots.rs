//! What is remembered of each tag that is published on.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::iter::zip;

use foldhash::fast::RandomState;
use gak::{Tag, TagSet};
use hashbrown::HashTable;
use prefetch_index::prefetch_index;

use crate::stage::MAX_UPDATES;

/// So many slots stay in the processor's nearer caches.
const CACHED: usize = 4096;
/// Idle slots that are not worth a sweep.
const SLACK: usize = 4096;

#[derive(Debug)]
pub(crate) struct Slot {
    tag: Tag,
    route: u32,
    /// Updates since demand was last taken.
    count: u32,
}

impl Slot {
    const UNRESOLVED: u32 = u32::MAX;

    /// The number of its route, which `resolve` gives if it has none.
    #[inline]
    pub(crate) fn route(&mut self, resolve: impl FnOnce() -> u32) -> u32 {
        if self.route == Self::UNRESOLVED {
            self.route = resolve();
        }
        self.route
    }

    #[inline]
    pub(crate) fn count(&mut self, updates: u32) {
        self.count = self.count.saturating_add(updates);
    }

    fn unresolve(&mut self) {
        self.route = Self::UNRESOLVED;
    }
}

#[derive(Debug, Default)]
pub(crate) struct Slots {
    table: HashTable<Slot>,
    hasher: RandomState,
}

impl Slots {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    #[inline(always)]
    pub(crate) fn get(&mut self, tag: Tag) -> &mut Slot {
        let hash = self.hasher.hash_one(tag);
        match self.table.find_entry(hash, |slot| slot.tag == tag) {
            Ok(entry) => entry.into_mut(),
            Err(absent) => insert(absent.into_table(), &self.hasher, tag),
        }
    }

    /// Gives `each` the slot of every stretch of one tag in `staged`, and that stretch.
    #[inline(always)]
    pub(crate) fn visit(&mut self, staged: &[Tag], mut each: impl FnMut(&mut Slot, &[Tag])) {
        let mut likely = [usize::MAX; MAX_UPDATES];
        if self.len() > CACHED {
            self.fetch(staged, &mut likely);
        }
        for (same, likely) in zip(staged.chunk_by(Tag::eq), likely) {
            let slot = match self.table.get_bucket_mut(likely) {
                Some(slot) if slot.tag == same[0] => slot,
                _ => self.get(same[0]),
            };
            each(slot, same);
        }
    }

    /// Finds each stretch's likely bucket, and brings them all into the cache at once.
    ///
    /// A whole look-up branches on what it loads, so few can be in flight. But the table's small
    /// index alone names a bucket, nearly always the right one, and nothing waits for that.
    #[inline(always)]
    fn fetch(&self, staged: &[Tag], likely: &mut [usize]) {
        for (same, likely) in zip(staged.chunk_by(Tag::eq), &mut *likely) {
            let hash = self.hasher.hash_one(same[0]);
            *likely = self.table.find_bucket_index(hash, |_| true).unwrap_or(usize::MAX);
            if let Some(slot) = self.table.get_bucket(*likely) {
                prefetch_index(std::slice::from_ref(slot), 0);
            }
        }
    }

    pub(crate) fn unresolve(&mut self, tags: &TagSet) {
        if tags.len() > self.len() as u64 {
            let slots = self.table.iter_mut().filter(|slot| tags.contains(slot.tag));
            return slots.for_each(Slot::unresolve);
        }
        for tag in tags.ranges().flat_map(|range| range.start().0..=range.end().0).map(Tag) {
            if let Some(slot) = self.table.find_mut(self.hasher.hash_one(tag), |s| s.tag == tag) {
                slot.unresolve();
            }
        }
    }

    pub(crate) fn unresolve_all(&mut self) {
        self.table.iter_mut().for_each(Slot::unresolve);
    }

    pub(crate) fn clear(&mut self) {
        self.table.clear();
    }

    /// The counts of the `most` busiest tags, in no order. Every count starts again, and idle tags
    /// are forgotten if they are many.
    pub(crate) fn take_counts(&mut self, most: usize) -> Vec<(Tag, u32)> {
        let busy = self.table.iter().filter(|slot| slot.count > 0).count();
        if self.len() > 4 * busy + SLACK {
            self.table.retain(|slot| slot.count > 0);
        }
        let slots = self.table.iter_mut().filter(|slot| slot.count > 0);
        let mut counts: Vec<_> = slots.map(|s| (s.tag, std::mem::take(&mut s.count))).collect();
        if counts.len() > most {
            // Ties go by a scramble of the tag, so that an even load is sampled evenly.
            let scramble = |tag: Tag| tag.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            counts.select_nth_unstable_by_key(most, |&(tag, n)| (Reverse(n), scramble(tag)));
            counts.truncate(most);
        }
        counts
    }
}

#[cold]
fn insert<'a>(table: &'a mut HashTable<Slot>, hasher: &RandomState, tag: Tag) -> &'a mut Slot {
    let slot = Slot { tag, route: Slot::UNRESOLVED, count: 0 };
    table.insert_unique(hasher.hash_one(tag), slot, |slot| hasher.hash_one(slot.tag)).into_mut()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With so many tags, hundreds of likely buckets are the wrong ones.
    #[test]
    fn every_stretch_is_counted_on_its_own_tag() {
        let tags = 0..7 * CACHED as u64;
        let times = |tag: u64| 1 + tag as usize % 3;
        let staged: Vec<_> = tags.clone().flat_map(|tag| vec![Tag(tag); times(tag)]).collect();
        let mut slots = Slots::default();
        for staged in staged.repeat(2).chunks(MAX_UPDATES) {
            slots.visit(staged, |slot, same| {
                assert_eq!(slot.route(|| same[0].0 as u32), same[0].0 as u32);
                slot.count(same.len() as u32);
            });
        }
        let mut counts = slots.take_counts(usize::MAX);
        counts.sort_unstable();
        assert_eq!(counts, tags.map(|tag| (Tag(tag), 2 * times(tag) as u32)).collect::<Vec<_>>());
    }
}
