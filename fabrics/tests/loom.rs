//! Checks the shared-memory ring under loom's interleavings and reorderings.
//!
//! The included files are the real code. The segment is a model, small enough to lap within a few records.

#[path = "../src/shm/bell.rs"]
#[allow(dead_code, reason = "the model has no futex")]
mod bell;
#[path = "../src/shm/latch.rs"]
mod latch;
#[path = "../src/shm/ring.rs"]
mod ring;

use loom::sync::atomic::Ordering::Relaxed;
use loom::sync::{Arc, atomic};
use loom::thread;

use self::bell::Bell;
use self::ring::{Lane, Read, Reader, Writer};
use self::segment::Segment;

mod segment {
    use loom::sync::atomic::Ordering::Relaxed;
    use loom::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

    pub(super) const RING_BYTES: u64 = 4;
    pub(super) const CLAIM_AHEAD_BYTES: u64 = 0;
    pub(super) const LINE_BYTES: u64 = 1;
    pub(super) const LANE_SLOTS: u32 = 2;
    pub(super) const PIECE_BYTES: u16 = 2;
    pub(super) const CELL_BYTES: usize = 2;

    /// Each byte of the ring is an atomic of its own, so a copy can be torn anywhere.
    #[derive(Default)]
    pub(super) struct Segment {
        pub(super) bell: AtomicU32,
        claimed: AtomicU64,
        lanes: [[[AtomicU64; 2]; LANE_SLOTS as usize]; 2],
        latches: [[(AtomicU64, [AtomicU8; CELL_BYTES]); 2]; 2],
        ring: [AtomicU8; RING_BYTES as usize],
    }

    impl Segment {
        pub(super) fn claimed(&self) -> &AtomicU64 {
            &self.claimed
        }

        pub(super) fn slot(&self, lane: u16, index: u32) -> &[AtomicU64; 2] {
            &self.lanes[usize::from(lane)][index as usize]
        }

        pub(super) fn copy_in(&self, offset: usize, bytes: &[u8]) {
            store(&self.ring[offset..], bytes);
        }

        pub(super) fn copy_out(&self, offset: usize, into: &mut [u8], _more: bool) {
            load(&self.ring[offset..], into);
        }

        fn cell(&self, lane: u16, sequence: u32) -> &(AtomicU64, [AtomicU8; CELL_BYTES]) {
            &self.latches[usize::from(lane)][sequence as usize % 2]
        }

        pub(super) fn label(&self, lane: u16, sequence: u32) -> &AtomicU64 {
            &self.cell(lane, sequence).0
        }

        pub(super) fn copy_into_cell(&self, lane: u16, sequence: u32, bytes: &[u8]) {
            store(&self.cell(lane, sequence).1, bytes);
        }

        pub(super) fn copy_from_cell(&self, lane: u16, sequence: u32, into: &mut [u8]) {
            load(&self.cell(lane, sequence).1, into);
        }

        pub(super) fn prefetch_cell(&self, _lane: u16, _sequence: u32, _len: usize) {}
    }

    fn store(to: &[AtomicU8], bytes: &[u8]) {
        to.iter().zip(bytes).for_each(|(to, byte)| to.store(*byte, Relaxed));
    }

    fn load(from: &[AtomicU8], into: &mut [u8]) {
        from.iter().zip(into).for_each(|(from, byte)| *byte = from.load(Relaxed));
    }
}

/// The length of a datagram, and how many make a record.
type Shape = (usize, usize);

/// Writes records numbered from 1, each to the lane that `lanes` gives it.
fn write(segment: &Segment, (len, datagrams): Shape, lanes: &[usize]) {
    let (mut writer, mut open) = (Writer::default(), [Lane::new(0), Lane::new(1)]);
    for (number, lane) in (1..).zip(lanes) {
        let bytes = vec![number; len * datagrams];
        let record = writer.write(segment, &bytes, len).unwrap();
        open[*lane].post(segment, record, &bytes);
    }
}

/// Reads lane 0 while it is written and afterwards. Each of its datagrams must be read whole and in
/// its turn, or be counted as lost.
fn check(shape @ (len, datagrams): Shape, lanes: &'static [usize], may_lose: bool) {
    let mut model = loom::model::Builder::new();
    // `LOOM_MAX_PREEMPTIONS=100` lifts the bound.
    model.preemption_bound.get_or_insert(2);
    model.check(move || {
        let segment = Arc::new(Segment::default());
        let theirs = segment.clone();
        let due: Vec<u8> = (1..)
            .zip(lanes)
            .filter(|(_, lane)| **lane == 0)
            .flat_map(|(n, _)| vec![n; datagrams])
            .collect();
        let reading = thread::spawn(move || {
            let mut reader = Reader::new(0);
            let reads = [(); 2].map(|()| read(&mut reader, &theirs));
            (reader, reads)
        });
        write(&segment, shape, lanes);
        let (mut reader, during) = reading.join().unwrap();
        let after = std::iter::repeat_with(|| read(&mut reader, &segment));

        let mut next = 0;
        for (read, buffer) in during.into_iter().chain(after.take(due.len())) {
            match read {
                Read::Empty => {}
                Read::Overrun(count) if may_lose => next += count as usize,
                read => {
                    assert_eq!(read, Read::Copied { len, segment: len });
                    assert_eq!(buffer[..len], vec![due[next]; len], "torn or out of turn");
                    next += 1;
                }
            }
        }
        assert_eq!(next, due.len(), "a record was neither read nor counted");
    });
}

fn read(reader: &mut Reader, segment: &Segment) -> (Read, [u8; 4]) {
    let mut buffer = [0; 4];
    (reader.read(segment, &mut buffer), buffer)
}

#[test]
fn a_reader_that_is_not_lapped_loses_nothing() {
    check((2, 1), &[0, 0], false);
}

#[test]
fn a_reader_lapped_in_the_ring_never_gets_a_torn_record() {
    check((3, 1), &[0, 0], true);
}

#[test]
fn a_reader_lapped_by_records_for_another_never_gets_theirs() {
    check((3, 1), &[0, 1], true);
}

#[test]
fn a_reader_lapped_in_its_lane_never_gets_the_wrong_record() {
    check((1, 1), &[0, 0, 0], true);
}

#[test]
fn a_reader_lapped_in_the_latch_never_gets_a_torn_record() {
    check((2, 1), &[0, 0, 0], true);
}

#[test]
fn a_reader_lapped_between_two_pieces_counts_the_rest() {
    check((2, 2), &[0, 1], true);
}

#[test]
fn a_reader_never_sleeps_through_a_record() {
    loom::model(|| {
        let segment = Arc::new(Segment::default());
        let theirs = segment.clone();
        let writer = thread::spawn(move || {
            write(&theirs, (1, 1), &[0]);
            Bell::prepare();
            Bell(&theirs.bell).ring()
        });
        Bell(&segment.bell).arm();
        let sleeps = Reader::new(0).is_empty(&segment) && segment.bell.load(Relaxed) == Bell::ARMED;
        let wakes = writer.join().unwrap();
        assert!(wakes || !sleeps);
    });
}
