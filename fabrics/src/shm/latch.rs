//! A lane's newest record, where a reader that is waiting for it gets it in a single fetch.
//!
//! Through the lane, a reader fetches a slot from the writer's cache and only then the record that
//! it names. So the writer also labels each record in a *cell*, with a copy if it is short, and a
//! reader that has caught up watches that alone. Two cells take turns, as in Linux's
//! `seqcount_latch`: one is rewritten only after the other's label has changed, so its own label
//! is stored once, and its line changes hands once.
//!
//! `tests/loom.rs` compiles this file against a model of [`Segment`].

use super::atomic::Ordering::{Acquire, Release};
use super::atomic::fence;
use super::segment::{CELL_BYTES, Segment};

/// What the latch says of the record that a reader expects.
pub(super) enum News {
    None,
    /// It is at the start of the buffer, and this long.
    Copied(usize),
    /// It is in the lane, and with those behind it makes at least this many.
    InLane(u32),
}

/// The upper half of a record's label. It is zero for the two records before the first.
#[inline]
fn stamp(sequence: u32) -> u32 {
    sequence.wrapping_add(2) & !1
}

/// Tells of a record that is already in the lane. `datagram` is all of it, if it is only one.
#[inline]
pub(super) fn post(to: &Segment, lane: u16, sequence: u32, datagram: Option<&[u8]>) {
    let copy = datagram.filter(|bytes| bytes.len() <= CELL_BYTES).unwrap_or_default();
    fence(Release); // Pairs with the fence in `read`.
    to.copy_into_cell(lane, sequence, copy);
    to.label(lane, sequence).store(u64::from(stamp(sequence)) << 32 | copy.len() as u64, Release);
}

/// How often the cell of record `sequence` has been labelled, from that record on.
#[inline]
fn lead(label: u64, sequence: u32) -> u32 {
    ((label >> 32) as u32).wrapping_sub(sequence & !1) / 2
}

#[inline]
pub(super) fn has_news(from: &Segment, lane: u16, sequence: u32) -> bool {
    lead(from.label(lane, sequence).load(Acquire), sequence) != 0
}

#[inline]
pub(super) fn read(from: &Segment, lane: u16, sequence: u32, buffer: &mut [u8]) -> News {
    let label = from.label(lane, sequence).load(Acquire); // Pairs with the store in `post`.
    match (lead(label, sequence), label as u32 as usize) {
        (0, _) => News::None,
        (1, len @ 1..=CELL_BYTES) => {
            from.copy_from_cell(lane, sequence, &mut buffer[..len]);
            fence(Acquire);
            let overtaken = has_news(from, lane, sequence.wrapping_add(1));
            if overtaken { News::InLane(2) } else { News::Copied(len) }
        }
        (laps, _) => News::InLane(2 * laps - 1),
    }
}
