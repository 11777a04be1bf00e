//! The lock-free protocol between one writer and its readers.
//!
//! The writer copies each record into its ring once, then posts the record's place in the *lane*
//! of each reader that it is for. It never looks at a reader's progress, so it can lap one, in the
//! ring or in the lane. Both are therefore read as sequence locks: copy, then check. No word that
//! a reader trusts has two writers, so a process that dies at any instruction corrupts nothing.
//! A reader learns that there is something in its lane from the [`latch`].
//!
//! `tests/loom.rs` compiles this file against a model of [`Segment`].

use super::atomic::Ordering::{Acquire, Relaxed, Release};
use super::atomic::fence;
use super::latch::{self, News};
use super::segment::{CLAIM_AHEAD_BYTES, LANE_SLOTS, LINE_BYTES, PIECE_BYTES, RING_BYTES, Segment};

/// Datagrams in the ring, end to end.
#[derive(Clone, Copy)]
pub(super) struct Record {
    /// Bytes since the ring was made. A record never wraps, and starts a cache line.
    position: u64,
    len: u16,
    segment: u16,
}

/// The writing end of a ring.
#[derive(Default)]
pub(super) struct Writer {
    head: u64,
    claimed: u64,
}

impl Writer {
    /// Copies datagrams of `segment` bytes into the ring, unless they are too long for a record.
    #[inline]
    pub(super) fn write(&mut self, to: &Segment, bytes: &[u8], segment: usize) -> Option<Record> {
        let len = u16::try_from(bytes.len()).ok()?;
        if self.head % RING_BYTES + u64::from(len) > RING_BYTES {
            self.head = self.head.next_multiple_of(RING_BYTES);
        }
        let position = self.head;
        self.head += u64::from(len).next_multiple_of(LINE_BYTES);
        if self.head > self.claimed {
            // Claiming ahead lets this line stay in the readers' caches for many records.
            self.claimed = self.head + CLAIM_AHEAD_BYTES;
            to.claimed().store(self.claimed, Relaxed);
            fence(Release); // Pairs with the fence after the copy in `Reader::read`.
        }
        to.copy_in((position % RING_BYTES) as usize, bytes);
        Some(Record { position, len, segment: segment.min(bytes.len()).max(1) as u16 })
    }
}

/// The writing end of one reader's lane.
///
/// A slot is a label (sequence, length, segment; zero while the slot is unwritten) and a position.
pub(super) struct Lane {
    index: u16,
    sequence: u32,
}

impl Lane {
    /// Takes over a lane whose slots are all zero.
    pub(super) fn new(index: u16) -> Self {
        Self { index, sequence: 0 }
    }

    /// Posts `record`, which was written from `bytes`.
    #[inline]
    pub(super) fn post(&mut self, to: &Segment, record: Record, bytes: &[u8]) {
        let [label, position] = to.slot(self.index, self.sequence % LANE_SLOTS);
        label.store(0, Relaxed);
        fence(Release); // Pairs with the fence after the position is loaded.
        position.store(record.position, Relaxed);
        let shape = u64::from(record.len) << 16 | u64::from(record.segment);
        label.store(u64::from(self.sequence) << 32 | shape, Release);
        latch::post(to, self.index, self.sequence, (record.len == record.segment).then_some(bytes));
        self.sequence = self.sequence.wrapping_add(1);
    }
}

/// What a reader found.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Read {
    Empty,
    /// The start of the buffer holds datagrams.
    Copied {
        len: usize,
        segment: usize,
    },
    /// At least this many datagrams were overwritten unread.
    Overrun(u64),
    /// The slot described something that no writer could have written.
    Malformed,
}

/// The reading end of one lane. It believes nothing in the segment without checking.
pub(super) struct Reader {
    lane: u16,
    sequence: u32,
    /// Records known to be in the lane. Until they are read, the latch is left to the writer.
    backlog: u32,
    /// What is left of a long record.
    rest: Option<Record>,
    /// The length of the last record that came through the latch, and likely of the next.
    likely_len: usize,
}

impl Reader {
    pub(super) fn new(lane: u16) -> Self {
        Self { lane, sequence: 0, backlog: 0, rest: None, likely_len: 0 }
    }

    #[inline]
    fn is_behind(&self) -> bool {
        self.rest.is_some() || self.backlog > 0
    }

    /// While it is, this keeps the whole of the next cell coming, and not just its label.
    #[inline]
    pub(super) fn is_empty(&self, from: &Segment) -> bool {
        from.prefetch_cell(self.lane, self.sequence, self.likely_len);
        !self.is_behind() && !latch::has_news(from, self.lane, self.sequence)
    }

    /// Reads a record, or the next piece of a long one. `buffer` must hold the longest record.
    #[inline]
    pub(super) fn read(&mut self, from: &Segment, buffer: &mut [u8]) -> Read {
        if !self.is_behind() {
            match latch::read(from, self.lane, self.sequence, buffer) {
                News::None => return Read::Empty,
                News::Copied(len) => {
                    (self.sequence, self.likely_len) = (self.sequence.wrapping_add(1), len);
                    return Read::Copied { len, segment: len };
                }
                News::InLane(records) => self.backlog = records,
            }
        }
        match self.rest.take().map_or_else(|| self.next_slot(from), Ok) {
            Ok(record) => self.copy_piece(from, record, buffer),
            Err(instead) => instead,
        }
    }

    fn advance(&mut self, records: u32) {
        self.sequence = self.sequence.wrapping_add(records);
        self.backlog = self.backlog.saturating_sub(records);
    }

    fn next_slot(&mut self, from: &Segment) -> Result<Record, Read> {
        let slot = from.slot(self.lane, self.sequence % LANE_SLOTS);
        let label = slot[0].load(Acquire); // Pairs with the last store to it in `Lane::post`.
        let skipped = ((label >> 32) as u32).wrapping_sub(self.sequence);
        if label != 0 && skipped != 0 && skipped.is_multiple_of(LANE_SLOTS) {
            self.advance(skipped);
            return Err(Read::Overrun(skipped.into()));
        }
        self.advance(1);
        let position = slot[1].load(Relaxed);
        fence(Acquire);
        if label == 0 || slot[0].load(Relaxed) != label {
            return Err(Read::Overrun(1));
        }
        let (len, segment) = ((label >> 16) as u16, label as u16);
        if skipped != 0 || segment == 0 || position % RING_BYTES + u64::from(len) > RING_BYTES {
            return Err(Read::Malformed);
        }
        Ok(Record { position, len, segment })
    }

    fn copy_piece(&mut self, from: &Segment, record: Record, buffer: &mut [u8]) -> Read {
        let Record { position, len: whole, segment } = record;
        let len = whole.min((PIECE_BYTES / segment).max(1) * segment);
        let intact = || from.claimed().load(Relaxed).wrapping_sub(position) <= RING_BYTES;
        // The first check only spares a reader that is far behind from copying in vain.
        if intact() {
            let more = len < whole || self.backlog > 0;
            from.copy_out((position % RING_BYTES) as usize, &mut buffer[..len.into()], more);
            fence(Acquire);
            if intact() {
                let position = position.wrapping_add(len.into());
                self.rest = (len < whole).then_some(Record { position, len: whole - len, segment });
                return Read::Copied { len: len.into(), segment: segment.into() };
            }
        }
        Read::Overrun(whole.div_ceil(segment).max(1).into())
    }
}
