//! Reliable records, kept once however many subscribers have yet to acknowledge them.

use std::collections::VecDeque;

use gak::Tag;
use gak_channels::record::{Fragment, Record, Simple};

use crate::stage::Run;

/// One record, or a run of them that all went to the same subscribers.
#[derive(Debug)]
struct Entry {
    /// The sequence number of its first record.
    first: u64,
    /// Where its bytes start, counting every byte ever kept.
    position: u64,
    len: u16,
    records: u16,
    /// The acknowledgements to come: one for each record, from each subscriber.
    owed: u32,
    form: Form,
}

#[derive(Clone, Copy, Debug)]
enum Form {
    /// The bytes are the record's payload.
    Payload { tag: Tag, fragment: Option<Fragment>, completes_update: bool },
    /// The bytes are as they were staged, heads and all.
    Run,
}

/// What a record counts for in a subscriber's window: what it takes in the middle of a run.
#[inline]
pub(crate) fn weight(payload_len: usize) -> usize {
    payload_len + Simple::Reliable.head_len()
}

#[derive(Debug, Default)]
pub(crate) struct Backlog {
    entries: VecDeque<Entry>,
    bytes: VecDeque<u8>,
    /// The records that have ever been kept.
    records: u64,
    released_bytes: u64,
    /// The sum of every entry's `owed`, each of which takes a place in a subscriber's queue.
    owed: usize,
}

impl Backlog {
    /// The sequence numbers of the records here. They count from one.
    #[inline]
    pub(crate) fn kept(&self) -> std::ops::Range<u64> {
        self.entries.front().map_or(self.records + 1, |entry| entry.first)..self.records + 1
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.bytes.len() + self.entries.len() * size_of::<Entry>() + self.owed * size_of::<u64>()
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, record: &Record<'_>, subscribers: u16) {
        let Record { tag, fragment, payload } = *record;
        let form = Form::Payload { tag, fragment, completes_update: record.is_last() };
        self.keep(form, if subscribers == 0 { &[] } else { payload }, 1, subscribers);
    }

    #[inline]
    pub(crate) fn push_run(&mut self, run: &Run<'_>, subscribers: u16) {
        self.keep(Form::Run, run.wire(), run.len() as u16, subscribers);
    }

    #[inline(always)]
    fn keep(&mut self, form: Form, bytes: &[u8], records: u16, subscribers: u16) {
        let owed = u32::from(records) * u32::from(subscribers);
        let (first, position) = (self.records + 1, self.released_bytes + self.bytes.len() as u64);
        self.entries.push_back(Entry {
            first,
            position,
            len: bytes.len() as u16,
            records,
            owed,
            form,
        });
        self.bytes.extend(bytes);
        self.records += u64::from(records);
        self.owed += owed as usize;
        if owed == 0 {
            self.trim();
        }
    }

    /// The place of the entry that holds a record. It is often at `likely`.
    #[inline]
    fn find(&self, sequence: u64, likely: usize) -> usize {
        match self.entries.get(likely) {
            Some(entry) if entry.first == sequence => likely,
            _ => self.entries.partition_point(|entry| entry.first <= sequence) - 1,
        }
    }

    /// A record that is still owed. `scratch` holds its entry if that wraps around the ring.
    pub(crate) fn get<'a>(&'a self, sequence: u64, scratch: &'a mut Vec<u8>) -> Record<'a> {
        let index = self.find(sequence, (sequence - self.kept().start) as usize);
        let Entry { first, position, len, form, .. } = self.entries[index];
        let start = (position - self.released_bytes) as usize;
        let end = start + usize::from(len);
        let bytes = match self.bytes.as_slices() {
            (front, _) if end <= front.len() => &front[start..end],
            (front, back) if start >= front.len() => &back[start - front.len()..end - front.len()],
            _ => {
                scratch.clear();
                scratch.extend(self.bytes.range(start..end));
                scratch
            }
        };
        if let Form::Payload { tag, fragment, .. } = form {
            return Record { tag, fragment, payload: bytes };
        }
        let start =
            (first..sequence).fold(0, |start, _| Simple::Reliable.locate(bytes, start).1.end);
        let (tag, payload) = Simple::Reliable.locate(bytes, start);
        Record { tag, fragment: None, payload: &bytes[payload] }
    }

    /// Notes that one subscriber is done with some records. Returns their weight, and how many
    /// updates they complete. A run's weight all goes with its last record.
    pub(crate) fn settle(
        &mut self,
        mut sequences: impl ExactSizeIterator<Item = u64>,
    ) -> (usize, u64) {
        self.owed -= sequences.len();
        let (mut settled, mut updates, mut likely) = (0, 0, 0);
        while let Some(sequence) = sequences.next() {
            let index = self.find(sequence, likely);
            let entry = &mut self.entries[index];
            // Whoever has one record of an entry has the rest.
            let rest = (entry.first + u64::from(entry.records) - sequence - 1) as usize;
            let following = rest.min(sequences.len());
            if following > 0 {
                sequences.nth(following - 1);
            }
            entry.owed -= 1 + following as u32;
            let len = usize::from(entry.len);
            let (bytes, completed) = match entry.form {
                Form::Payload { completes_update, .. } => (weight(len), completes_update.into()),
                Form::Run => (if following == rest { len } else { 0 }, 1 + following as u64),
            };
            (settled, updates, likely) = (settled + bytes, updates + completed, index + 1);
        }
        self.trim();
        (settled, updates)
    }

    /// Lets go of the oldest entries, as far as none is owed.
    fn trim(&mut self) {
        let done = self.entries.iter().take_while(|entry| entry.owed == 0).count();
        self.entries.drain(..done);
        let bytes = (self.entries.front())
            .map_or(self.bytes.len(), |next| (next.position - self.released_bytes) as usize);
        self.bytes.drain(..bytes);
        self.released_bytes += bytes as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stage::Stage;

    #[test]
    fn a_run_is_repaired_and_acknowledged_a_record_at_a_time() {
        let payloads: [&[u8]; 4] = [b"alone", b"first", b"", b"the last"];
        let records = payloads.map(|payload| Record {
            tag: Tag(payload.len() as u64),
            fragment: None,
            payload,
        });
        let (mut backlog, mut stage) = (Backlog::default(), Stage::new(100));
        backlog.push(&records[0], 1);
        stage.open(Simple::Reliable, usize::MAX);
        assert!(records[1..].iter().all(|r| stage.push(r.tag, r.payload, Simple::Reliable)));
        backlog.push_run(&stage.run(0..3), 2);
        for (sequence, record) in (1..).zip(records) {
            assert_eq!(backlog.get(sequence, &mut Vec::new()), record);
        }

        let run_weight = payloads[1..].iter().map(|payload| weight(payload.len())).sum();
        assert_eq!(backlog.settle([1, 2].into_iter()), (weight(5), 2));
        assert_eq!(backlog.settle([2, 3, 4].into_iter()), (run_weight, 3));
        assert_eq!(backlog.kept(), 2..5);
        assert_eq!(backlog.settle([3, 4].into_iter()), (run_weight, 2));
        assert_eq!((backlog.kept(), backlog.bytes()), (5..5, 0));
    }
}
