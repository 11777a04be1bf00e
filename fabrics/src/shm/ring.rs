//! The lock-free protocol between one writer and its readers.
//!
//! The writer copies each record into its ring once, then posts the record's place in the *lane*
//! of each reader that it is for. It never looks at a reader's progress, so it can lap one, in the
//! ring or in the lane. Both are therefore read as sequence locks: copy, then check. No word that
//! a reader trusts has two writers, so a process that dies at any instruction corrupts nothing.
//!
//! `tests/loom.rs` compiles this file against a model of [`Segment`].

use super::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use super::atomic::{AtomicU32, fence};
use super::segment::{CLAIM_AHEAD_BYTES, LANE_SLOTS, LINE_BYTES, RING_BYTES, Segment};

/// Datagrams in the ring, end to end.
#[derive(Clone, Copy)]
pub(super) struct Record {
    /// Bytes since the ring was made. A record starts a cache line and never wraps.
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

    #[inline]
    pub(super) fn post(&mut self, to: &Segment, record: Record) {
        let [label, position] = to.slot(self.index, self.sequence % LANE_SLOTS);
        label.store(0, Relaxed);
        fence(Release); // Pairs with the fence after the position is loaded.
        position.store(record.position, Relaxed);
        let shape = u64::from(record.len) << 16 | u64::from(record.segment);
        label.store(u64::from(self.sequence) << 32 | shape, Release);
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
}

impl Reader {
    pub(super) fn new(lane: u16) -> Self {
        Self { lane, sequence: 0 }
    }

    #[inline]
    pub(super) fn is_empty(&self, from: &Segment) -> bool {
        self.next_label(from).is_none()
    }

    #[inline]
    fn next_label(&self, from: &Segment) -> Option<u64> {
        // Pairs with the last store in `Lane::post`.
        let label = from.slot(self.lane, self.sequence % LANE_SLOTS)[0].load(Acquire);
        let of_last_lap = (label >> 32) as u32 == self.sequence.wrapping_sub(LANE_SLOTS);
        (label != 0 && !of_last_lap).then_some(label)
    }

    #[inline]
    pub(super) fn read(&mut self, from: &Segment, buffer: &mut [u8]) -> Read {
        let Some(label) = self.next_label(from) else { return Read::Empty };
        let skipped = ((label >> 32) as u32).wrapping_sub(self.sequence);
        if skipped != 0 && skipped.is_multiple_of(LANE_SLOTS) {
            self.sequence = self.sequence.wrapping_add(skipped);
            return Read::Overrun(skipped.into());
        }
        let slot = from.slot(self.lane, self.sequence % LANE_SLOTS);
        self.sequence = self.sequence.wrapping_add(1);
        let position = slot[1].load(Relaxed);
        fence(Acquire);
        if slot[0].load(Relaxed) != label {
            return Read::Overrun(1);
        }

        let (len, segment) = (usize::from((label >> 16) as u16), usize::from(label as u16));
        let offset = (position % RING_BYTES) as usize;
        if skipped != 0 || segment == 0 || len > buffer.len() || offset + len > RING_BYTES as usize
        {
            return Read::Malformed;
        }
        let intact = || from.claimed().load(Relaxed).wrapping_sub(position) <= RING_BYTES;
        // The first check only spares a reader that is far behind from copying in vain.
        if intact() {
            from.copy_out(offset, &mut buffer[..len]);
            fence(Acquire);
            if intact() {
                return Read::Copied { len, segment };
            }
        }
        Read::Overrun(len.div_ceil(segment).max(1) as u64)
    }
}

/// The futex word on which a host sleeps.
///
/// The sleeper arms it and then looks for work; a writer posts work and then looks at it. With a
/// full fence between the two steps on each side, at least one of them sees the other.
pub(super) struct Bell<'a>(pub(super) &'a AtomicU32);

impl Bell<'_> {
    pub(super) const ARMED: u32 = 1;

    pub(super) fn arm(&self) {
        self.0.store(Self::ARMED, Relaxed);
        fence(SeqCst);
    }

    pub(super) fn disarm(&self) {
        self.0.store(0, Relaxed);
    }

    /// Comes between posting work and [`Bell::ring`]. One call serves any number of bells.
    #[inline]
    pub(super) fn prepare() {
        fence(SeqCst);
    }

    /// Returns whether the caller must wake the futex. A host that is awake costs one load.
    #[inline]
    pub(super) fn ring(&self) -> bool {
        self.0.load(Relaxed) != 0 && self.0.swap(0, Relaxed) != 0
    }
}
