//! The receive side: one lane in each neighbour's segment.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use gak_channels::Received;

use super::ring::{Read, Reader};
use super::segment::{LANE_SLOTS, PIECE_BYTES, Segment};

/// What one source may hand over before the next has its turn.
const TURN_RECORDS: usize = 64;
const TURN_BYTES: usize = PIECE_BYTES as usize / 2;

/// How many looks at sources one poll takes for a caller that spins, which then seldom misses the
/// moment that a record comes.
const SPIN_LOOKS: usize = 48;

/// One lane to read.
pub(super) struct Source {
    segment: Arc<Segment>,
    reader: Reader,
    gone: Arc<AtomicBool>,
}

impl Source {
    /// Setting `gone` lets go of the segment, once what it holds for this host has been read.
    pub(super) fn new(segment: Arc<Segment>, lane: u16, gone: Arc<AtomicBool>) -> Self {
        Self { segment, reader: Reader::new(lane), gone }
    }

    pub(super) fn is_gone(&self) -> bool {
        self.gone.load(Relaxed)
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.reader.is_empty(&self.segment)
    }

    /// Returns how often it called `sink`.
    fn take_turn(
        &mut self,
        buffer: &mut [u8],
        losses: &Losses,
        sink: &mut dyn FnMut(Received<'_>),
    ) -> usize {
        let (mut calls, mut bytes) = (0, 0);
        // Skipping what was overwritten is quick, so it does not use up the turn.
        for _ in 0..=LANE_SLOTS {
            match self.reader.read(&self.segment, buffer) {
                Read::Empty => break,
                Read::Copied { len, segment } => {
                    sink(Received { bytes: &buffer[..len], segment });
                    (calls, bytes) = (calls + 1, bytes + len);
                    if bytes >= TURN_BYTES || calls == TURN_RECORDS {
                        break;
                    }
                }
                Read::Overrun(count) => _ = losses.overrun.fetch_add(count, Relaxed),
                Read::Malformed => _ = losses.malformed.fetch_add(1, Relaxed),
            }
        }
        calls
    }
}

#[derive(Default)]
pub(super) struct Losses {
    pub(super) overrun: AtomicU64,
    pub(super) malformed: AtomicU64,
    pub(super) unreachable: AtomicU64,
}

#[repr(align(64))]
struct Buffer([u8; 1 << 16]);

/// Reads every source in turn.
pub(super) struct Inbox {
    sources: Vec<Source>,
    buffer: Box<Buffer>,
    /// Some source has gone and left records behind.
    draining: bool,
    /// The last call only polled, and found nothing. The caller is likely spinning.
    idle: bool,
}

impl Inbox {
    pub(super) fn new() -> Self {
        Self { sources: Vec::new(), buffer: Box::new(Buffer([0; _])), draining: false, idle: false }
    }

    /// Takes on new sources, and drops those that are gone and empty.
    pub(super) fn update(&mut self, arrivals: Vec<Source>) {
        self.sources.extend(arrivals);
        self.sources.retain(|source| !(source.is_gone() && source.is_empty()));
        self.draining = self.sources.iter().any(Source::is_gone);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.sources.iter().all(Source::is_empty)
    }

    /// Returns how often it called `sink`. `polls` says that the caller will not wait.
    #[inline]
    pub(super) fn read(
        &mut self,
        polls: bool,
        losses: &Losses,
        sink: &mut dyn FnMut(Received<'_>),
    ) -> usize {
        let mut calls = 0;
        let sweeps = if self.idle { (SPIN_LOOKS / self.sources.len().max(1)).max(1) } else { 1 };
        for _ in 0..sweeps {
            for source in self.sources.iter_mut().filter(|source| !source.is_empty()) {
                calls += source.take_turn(&mut self.buffer.0, losses, sink);
            }
            if calls > 0 {
                break;
            }
        }
        self.idle = polls && calls == 0;
        if self.draining {
            self.update(Vec::new());
        }
        calls
    }
}
