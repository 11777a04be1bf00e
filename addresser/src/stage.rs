//! The small updates of a burst, encoded but not yet routed.
//!
//! Routing one update is a chain of loads, each waiting for the last, and with many tags one of
//! them misses the cache. Routed a few dozen at a time, the chains overlap, and neighbours that
//! share a route move in one copy.

use std::ops::Range;

use gak::Tag;
use gak_channels::record::{Record, Simple};

/// The most updates staged.
pub(crate) const MAX_UPDATES: usize = 64;
/// Above this, an update's extra copy costs more than staging saves.
pub(crate) const MAX_PAYLOAD: usize = 512;

/// Its updates are all of one kind.
#[derive(Debug)]
pub(crate) struct Stage {
    kind: Simple,
    tags: [Tag; MAX_UPDATES],
    /// Where each record starts in `bytes`, and where the last one ends.
    bounds: [u16; MAX_UPDATES + 1],
    len: usize,
    bytes: Vec<u8>,
}

/// Some neighbours on the stage.
#[derive(Clone)]
pub(crate) struct Run<'a> {
    tags: &'a [Tag],
    bounds: &'a [u16],
    bytes: &'a [u8],
    /// The bytes before each payload.
    head_len: usize,
}

impl Stage {
    pub(crate) fn new() -> Self {
        Self {
            kind: Simple::BestEffort,
            tags: [Tag(0); _],
            bounds: [0; _],
            len: 0,
            bytes: Vec::new(),
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(crate) fn kind(&self) -> Simple {
        self.kind
    }

    pub(crate) fn set_kind(&mut self, kind: Simple) {
        debug_assert!(self.is_empty());
        self.kind = kind;
    }

    #[inline]
    pub(crate) fn wire_len(&self) -> usize {
        self.bytes.len()
    }

    /// Adds an update of the stage's kind, and returns whether that fills it.
    #[inline(always)]
    pub(crate) fn push(&mut self, tag: Tag, payload: &[u8], kind: Simple) -> bool {
        let (index, record) = (self.len, Record { tag, fragment: None, payload });
        let stamp = kind.stamp();
        self.len = index + 1;
        self.tags[index] = tag;
        self.bounds[index + 1] = (self.bytes.len() + record.wire_len(stamp)) as u16;
        record.write(stamp, &mut self.bytes);
        index + 1 == MAX_UPDATES
    }

    pub(crate) fn tags(&self) -> &[Tag] {
        &self.tags[..self.len]
    }

    #[inline]
    pub(crate) fn run(&self, updates: Range<usize>) -> Run<'_> {
        Run {
            bounds: &self.bounds[updates.start..=updates.end],
            tags: &self.tags[updates],
            bytes: &self.bytes,
            head_len: self.kind.head_len(),
        }
    }

    pub(crate) fn clear(&mut self) {
        self.len = 0;
        self.bytes.clear();
    }
}

impl<'a> Run<'a> {
    /// The records, end to end.
    #[inline]
    pub(crate) fn wire(&self) -> &'a [u8] {
        &self.bytes[self.bounds[0].into()..self.bounds[self.len()].into()]
    }

    /// Each record's tag, and where its payload is in [`wire`](Self::wire).
    #[inline]
    pub(crate) fn layout(&self) -> impl Iterator<Item = (Tag, Range<usize>)> + use<'a> {
        let (first, head_len) = (self.bounds[0], self.head_len);
        self.tags.iter().zip(self.bounds.array_windows()).map(move |(&tag, [start, end])| {
            (tag, usize::from(start - first) + head_len..usize::from(end - first))
        })
    }

    /// The wire length of the first record, if there is one.
    #[inline]
    pub(crate) fn first_len(&self) -> Option<usize> {
        self.bounds.first_chunk().map(|[start, end]| usize::from(end - start))
    }

    /// Splits off as many records from the front as fit in `room` bytes.
    #[inline]
    pub(crate) fn split_fitting(&mut self, room: usize) -> Self {
        let limit = usize::from(self.bounds[0]) + room;
        let count = self.bounds[1..].iter().take_while(|&&end| usize::from(end) <= limit).count();
        let front = Self { tags: &self.tags[..count], bounds: &self.bounds[..=count], ..*self };
        (self.tags, self.bounds) = (&self.tags[count..], &self.bounds[count..]);
        front
    }
}

impl<'a> Iterator for Run<'a> {
    type Item = Record<'a>;

    #[inline]
    fn next(&mut self) -> Option<Record<'a>> {
        let (&tag, &[start, end]) = (self.tags.split_off_first()?, self.bounds.first_chunk()?);
        self.bounds = &self.bounds[1..];
        let payload = &self.bytes[usize::from(start) + self.head_len..end.into()];
        Some(Record { tag, fragment: None, payload })
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.tags.len(), Some(self.tags.len()))
    }
}

impl ExactSizeIterator for Run<'_> {}
