//! Reliable records, kept once however many subscribers have yet to acknowledge them.

use std::collections::VecDeque;

use gak::Tag;
use gak_channels::record::{Fragment, Record};

use crate::stage::Run;

#[derive(Debug)]
struct Entry {
    tag: Tag,
    fragment: Option<Fragment>,
    /// Where the payload starts, counting every byte ever kept.
    position: u64,
    len: u16,
    /// Subscribers that have yet to acknowledge it.
    owed: u16,
    completes_update: bool,
}

/// What a record counts for in a subscriber's window: what it takes in the middle of a run.
#[inline]
pub(crate) fn weight(payload_len: usize) -> usize {
    payload_len + Record::HEAD_LEN + 1
}

#[derive(Debug, Default)]
pub(crate) struct Backlog {
    entries: VecDeque<Entry>,
    payloads: VecDeque<u8>,
    /// The records, and their bytes, that have been let go.
    released: u64,
    released_bytes: u64,
    /// The sum of every entry's `owed`, each of which takes a place in a subscriber's queue.
    owed: usize,
}

impl Backlog {
    /// The sequence numbers of the records here. They count from one.
    #[inline]
    pub(crate) fn kept(&self) -> std::ops::Range<u64> {
        self.released + 1..self.released + 1 + self.entries.len() as u64
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.payloads.len() + self.entries.len() * size_of::<Entry>() + self.owed * size_of::<u64>()
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, record: &Record<'_>, owed: u16) {
        let payload = if owed == 0 { &[] } else { record.payload };
        self.entries.push_back(Entry {
            tag: record.tag,
            fragment: record.fragment,
            position: self.released_bytes + self.payloads.len() as u64,
            len: payload.len() as u16,
            owed,
            completes_update: record.is_last(),
        });
        self.payloads.extend(payload);
        self.owed += usize::from(owed);
        if owed == 0 {
            self.trim();
        }
    }

    /// Keeps a run as it is, with the heads between its payloads, which makes that one copy.
    #[inline]
    pub(crate) fn push_run(&mut self, run: &Run<'_>, owed: u16) {
        let start = self.released_bytes + self.payloads.len() as u64;
        self.entries.extend(run.layout().map(|(tag, payload)| Entry {
            tag,
            fragment: None,
            position: start + payload.start as u64,
            len: payload.len() as u16,
            owed,
            completes_update: true,
        }));
        self.payloads.extend(run.wire());
        self.owed += run.len() * usize::from(owed);
    }

    /// A record that is still owed. `scratch` holds its payload if that wraps around the ring.
    pub(crate) fn get<'a>(&'a self, sequence: u64, scratch: &'a mut Vec<u8>) -> Record<'a> {
        let Entry { tag, fragment, position, len, .. } =
            self.entries[(sequence - self.kept().start) as usize];
        let start = (position - self.released_bytes) as usize;
        let end = start + usize::from(len);
        let payload = match self.payloads.as_slices() {
            (front, _) if end <= front.len() => &front[start..end],
            (front, back) if start >= front.len() => &back[start - front.len()..end - front.len()],
            _ => {
                scratch.clear();
                scratch.extend(self.payloads.range(start..end));
                scratch
            }
        };
        Record { tag, fragment, payload }
    }

    /// Notes that one subscriber is done with some records. Returns their weight, and how many
    /// updates they complete.
    pub(crate) fn settle(&mut self, sequences: impl ExactSizeIterator<Item = u64>) -> (usize, u64) {
        self.owed -= sequences.len();
        let (first, (front, back)) = (self.released + 1, self.entries.as_mut_slices());
        let settled = sequences.fold((0, 0), |(bytes, updates), sequence| {
            let (index, wrap) = ((sequence - first) as usize, front.len());
            let entry = if index < wrap { &mut front[index] } else { &mut back[index - wrap] };
            entry.owed -= 1;
            (bytes + weight(entry.len.into()), updates + u64::from(entry.completes_update))
        });
        self.trim();
        settled
    }

    /// Lets go of the oldest records, as far as none is owed.
    fn trim(&mut self) {
        let done = self.entries.iter().take_while(|entry| entry.owed == 0).count();
        self.entries.drain(..done);
        let bytes = (self.entries.front())
            .map_or(self.payloads.len(), |next| (next.position - self.released_bytes) as usize);
        self.payloads.drain(..bytes);
        self.released += done as u64;
        self.released_bytes += bytes as u64;
    }
}
