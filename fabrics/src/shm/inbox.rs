//! The receive side: one lane in each neighbour's segment.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use gak_channels::Received;

use super::ring::{Read, Reader};
use super::segment::{LANE_SLOTS, Segment};

/// What one source may hand over before the next has its turn.
const TURN_RECORDS: usize = 64;
const TURN_BYTES: usize = 64 << 10;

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

    pub(super) fn is_empty(&self) -> bool {
        self.reader.is_empty(&self.segment)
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
}

impl Inbox {
    pub(super) fn new() -> Self {
        Self { sources: Vec::new(), buffer: Box::new(Buffer([0; _])), draining: false }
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

    #[inline]
    pub(super) fn read(&mut self, losses: &Losses, sink: &mut dyn FnMut(Received<'_>)) -> usize {
        let mut calls = 0;
        for source in &mut self.sources {
            let (mut bytes, most_calls) = (0, calls + TURN_RECORDS);
            // Skipping what was overwritten is quick, so it does not use up the turn.
            for _ in 0..=LANE_SLOTS {
                match source.reader.read(&source.segment, &mut self.buffer.0) {
                    Read::Empty => break,
                    Read::Copied { len, segment } => {
                        sink(Received { bytes: &self.buffer.0[..len], segment });
                        calls += 1;
                        bytes += len;
                        if bytes >= TURN_BYTES || calls == most_calls {
                            break;
                        }
                    }
                    Read::Overrun(count) => _ = losses.overrun.fetch_add(count, Relaxed),
                    Read::Malformed => _ = losses.malformed.fetch_add(1, Relaxed),
                }
            }
        }
        if self.draining {
            self.update(Vec::new());
        }
        calls
    }
}
