//! Versions of a record, cut into chunks: the owner's log of them, and another host's copy.

use std::collections::VecDeque;
use std::time::Duration;

use gak_channels::Time;

use crate::wire::{Chunk, Message};

/// The longest change: some four million scattered tags.
const MAX_CHANGE_BYTES: usize = 32 << 20;
/// The changes kept for hosts that missed them. One that is further behind gets the whole record.
const MAX_LOG: (usize, usize) = (64, 1 << 20);
/// The most chunks sent unasked, or for one fetch.
const BURST: usize = 32;
const MAX_FETCH_INTERVAL: Duration = Duration::from_millis(640);

#[derive(Debug)]
struct Entry {
    base: u64,
    version: u64,
    bytes: Vec<u8>,
}

impl Entry {
    fn chunks(&self, chunk_len: usize) -> impl Iterator<Item = Chunk> {
        let (base, version) = (self.base, self.version);
        let count = self.bytes.len().div_ceil(chunk_len) as u32;
        let parts = self.bytes.chunks(chunk_len).zip(0..count);
        parts.map(move |(bytes, index)| Chunk { base, version, index, count, bytes: bytes.into() })
    }
}

/// This host's own record.
#[derive(Debug)]
pub(super) struct Log {
    version: u64,
    changes: VecDeque<Entry>,
    /// The whole record, kept so that a fetch in several rounds sees one version.
    whole: Option<Entry>,
    chunk_len: usize,
}

impl Log {
    pub(super) fn new(room: usize) -> Self {
        Self {
            version: 0,
            changes: VecDeque::new(),
            whole: None,
            chunk_len: room - Chunk::OVERHEAD,
        }
    }

    pub(super) fn version(&self) -> u64 {
        self.version
    }

    /// Appends an encoded change, and returns the chunks to send unasked.
    pub(super) fn append(&mut self, bytes: Vec<u8>) -> Vec<Chunk> {
        let size = |changes: &VecDeque<Entry>| changes.iter().map(|e| e.bytes.len()).sum::<usize>();
        while self.changes.len() >= MAX_LOG.0 || size(&self.changes) > MAX_LOG.1 {
            self.changes.pop_front();
        }
        self.version += 1;
        let entry = Entry { base: self.version - 1, version: self.version, bytes };
        let chunks = entry.chunks(self.chunk_len).take(BURST).collect();
        self.changes.push_back(entry);
        chunks
    }

    fn continues_from(&self, version: u64) -> bool {
        version > 0 && self.changes.front().is_some_and(|oldest| oldest.base <= version)
    }

    /// Whether a host that has version `have` needs a whole record that is not at hand.
    pub(super) fn needs_whole(&self, have: u64, partial: Option<((u64, u64), u32)>) -> bool {
        let usable = |whole: &Entry| {
            whole.version == self.version
                || partial.is_some_and(|(change, _)| change == (0, whole.version))
                    && self.continues_from(whole.version)
        };
        !self.continues_from(have) && !self.whole.as_ref().is_some_and(usable)
    }

    pub(super) fn set_whole(&mut self, bytes: Vec<u8>) {
        self.whole = Some(Entry { base: 0, version: self.version, bytes });
    }

    /// The next chunks for a host that has version `have`, and perhaps part of what follows.
    pub(super) fn serve(&self, have: u64, partial: Option<((u64, u64), u32)>) -> Vec<Chunk> {
        let whole = self.whole.as_ref().filter(|_| !self.continues_from(have));
        let after = whole.map_or(have, |whole| whole.version);
        let entries = whole.into_iter().chain(self.changes.iter().filter(|e| e.base >= after));
        let chunks = entries.flat_map(|entry| {
            let resumed = partial.filter(|(change, _)| *change == (entry.base, entry.version));
            entry.chunks(self.chunk_len).skip(resumed.map_or(0, |(_, next)| next as usize))
        });
        chunks.take(BURST).collect()
    }
}

/// Another host's record: which version is here, and the pursuit of any later one.
#[derive(Debug, Default)]
pub(super) struct Replica {
    version: u64,
    /// The latest version known to exist.
    latest: u64,
    /// The change under way, and its next chunk.
    partial: Option<(Entry, u32)>,
    fetch_at: Option<Time>,
    fetches: u32,
}

impl Replica {
    pub(super) fn version(&self) -> u64 {
        self.version
    }

    pub(super) fn latest(&self) -> u64 {
        self.latest
    }

    pub(super) fn is_behind(&self) -> bool {
        self.version < self.latest
    }

    /// Notes that a version exists, to be fetched at `fetch_at` unless it comes by itself.
    pub(super) fn expect(&mut self, version: u64, fetch_at: Time) {
        self.latest = self.latest.max(version);
        if version > self.version && self.fetches == 0 {
            self.fetch_at = Some(self.fetch_at.map_or(fetch_at, |earlier| earlier.min(fetch_at)));
        }
    }

    /// Takes a chunk. If that completes a change, returns it, and whether it is the whole record.
    pub(super) fn take(&mut self, chunk: &Chunk, fetch_at: Time) -> Option<(Vec<u8>, bool)> {
        let &Chunk { base, version, index, count, ref bytes } = chunk;
        self.expect(version, fetch_at);
        if version <= self.version || base != self.version && base != 0 {
            return None;
        }
        let next = self.partial.as_ref().filter(|(e, _)| (e.base, e.version) == (base, version));
        if index != next.map_or(0, |(_, next)| *next) {
            return None;
        }
        let fresh = (Entry { base, version, bytes: Vec::new() }, 0);
        let (mut entry, _) = self.partial.take().filter(|_| index > 0).unwrap_or(fresh);
        entry.bytes.extend_from_slice(bytes);
        (self.fetch_at, self.fetches) = (Some(fetch_at), 0);
        if index.saturating_add(1) < count {
            self.partial = (entry.bytes.len() < MAX_CHANGE_BYTES).then_some((entry, index + 1));
            return None;
        }
        self.version = version;
        self.fetch_at.take_if(|_| version >= self.latest);
        Some((entry.bytes, base == 0))
    }

    pub(super) fn deadline(&self) -> Time {
        self.fetch_at.unwrap_or(Time::NEVER)
    }

    /// The fetch that is due, if one is.
    pub(super) fn poll(&mut self, now: Time) -> Option<Message> {
        self.fetch_at.filter(|&at| at <= now)?;
        let wait = Duration::from_millis(20 << (self.fetches / 2).min(8)).min(MAX_FETCH_INTERVAL);
        (self.fetch_at, self.fetches) = (Some(now + wait), self.fetches.saturating_add(1));
        let partial =
            self.partial.as_ref().map(|(entry, next)| ((entry.base, entry.version), *next));
        Some(Message::Fetch { have: self.version, partial })
    }
}
