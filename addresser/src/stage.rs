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
const MAX_PAYLOAD: usize = 512;
/// With a bundle beside it, this much stays in the first-level cache.
const MAX_BYTES: usize = 12 << 10;

/// While it is open, it takes updates of one kind with no further question.
#[derive(Debug)]
pub(crate) struct Stage {
    kind: Simple,
    max_payload: usize,
    /// The bytes that it may come to hold. Zero while it is closed.
    allowance: usize,
    len: usize,
    /// The last of `bounds`, which is one load nearer here.
    end: usize,
    tags: [Tag; MAX_UPDATES],
    /// Where each record starts in `bytes`, and where the last one ends.
    bounds: [u16; MAX_UPDATES + 1],
    bytes: Box<[u8; MAX_BYTES]>,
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
    /// A closed stage, for payloads of up to `max_payload` bytes.
    pub(crate) fn new(max_payload: usize) -> Self {
        Self {
            kind: Simple::BestEffort,
            max_payload: max_payload.min(MAX_PAYLOAD),
            allowance: 0,
            len: 0,
            end: 0,
            tags: [Tag(0); _],
            bounds: [0; _],
            bytes: Box::new([0; _]),
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(crate) fn kind(&self) -> Simple {
        self.kind
    }

    #[inline]
    pub(crate) fn suits(&self, payload: &[u8]) -> bool {
        payload.len() <= self.max_payload
    }

    /// Takes up to `allowance` bytes of this kind from now on. It must be closed.
    pub(crate) fn open(&mut self, kind: Simple, allowance: usize) {
        debug_assert!(self.is_empty());
        (self.kind, self.allowance) = (kind, allowance.min(MAX_BYTES));
    }

    /// Adds an update if it can, and returns whether it did.
    #[inline(always)]
    pub(crate) fn push(&mut self, tag: Tag, payload: &[u8], kind: Simple) -> bool {
        let index = self.len;
        if index >= MAX_UPDATES || kind != self.kind || !self.suits(payload) {
            return false;
        }
        let start = self.end;
        let end = start + kind.head_len() + payload.len();
        if end > self.allowance {
            return false;
        }
        (self.len, self.end) = (index + 1, end);
        (self.tags[index], self.bounds[index + 1]) = (tag, end as u16);
        kind.write(tag, payload, &mut self.bytes[start..end]);
        true
    }

    pub(crate) fn tags(&self) -> &[Tag] {
        &self.tags[..self.len]
    }

    #[inline]
    pub(crate) fn run(&self, updates: Range<usize>) -> Run<'_> {
        Run {
            bounds: &self.bounds[updates.start..=updates.end],
            tags: &self.tags[updates],
            bytes: &*self.bytes,
            head_len: self.kind.head_len(),
        }
    }

    /// Forgets what is staged, and takes no more.
    #[inline]
    pub(crate) fn close(&mut self) {
        (self.len, self.end, self.allowance) = (0, 0, 0);
    }
}

impl<'a> Run<'a> {
    /// The records, end to end.
    #[inline]
    pub(crate) fn wire(&self) -> &'a [u8] {
        &self.bytes[self.bounds[0].into()..self.bounds[self.len()].into()]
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
        let fits = |end: &&u16| usize::from(**end) <= limit;
        let all_fit = self.bounds.last().filter(fits).is_some();
        let count =
            if all_fit { self.len() } else { self.bounds[1..].iter().take_while(fits).count() };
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
