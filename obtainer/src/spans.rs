//! A set of tags that stays cheap to edit one range at a time, however large it grows.

use std::collections::BTreeMap;

use gak::{Tag, TagSet};

/// Disjoint inclusive ranges, from first tag to last.
#[derive(Debug, Default)]
pub(crate) struct Spans(BTreeMap<u64, u64>);

impl Spans {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn contains(&self, tag: u64) -> bool {
        self.0.range(..=tag).next_back().is_some_and(|(_, &last)| tag <= last)
    }

    pub(crate) fn insert(&mut self, first: u64, last: u64) {
        self.remove(first, last);
        self.0.insert(first, last);
    }

    pub(crate) fn remove(&mut self, first: u64, last: u64) {
        while let Some((&start, &end)) = self.0.range(..=last).next_back().filter(|s| *s.1 >= first)
        {
            self.0.remove(&start);
            if end > last {
                self.0.insert(last + 1, end);
            }
            if start < first {
                self.0.insert(start, first - 1);
            }
        }
    }

    pub(crate) fn take(&mut self) -> TagSet {
        std::mem::take(&mut self.0)
            .into_iter()
            .map(|(first, last)| Tag(first)..=Tag(last))
            .collect()
    }
}
