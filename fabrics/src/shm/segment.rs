//! The memory that one host writes and its neighbours read.
//!
//! A segment is an anonymous file, sealed at its size. Nobody can shrink it under a reader or
//! unlink it, it takes no room in `/dev/shm`, and the kernel frees it with its last user.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use gak::{ChannelId, Limits};
use rustix::fs::{self, FallocateFlags, MemfdFlags, SealFlags};
use rustix::mm::{self, Advice, MapFlags, MprotectFlags, ProtFlags};
use rustix::thread::futex;

use super::bell::Bell;
use super::copier::{self, Copier};

pub(super) const RING_BYTES: u64 = 8 << 20;
pub(super) const CLAIM_AHEAD_BYTES: u64 = 128 << 10;
pub(super) const LINE_BYTES: u64 = 64;
/// A long record is read in pieces, each of which stays in the first-level cache until delivered.
pub(super) const PIECE_BYTES: u16 = 16 << 10;
/// The longest datagram that a cell of the latch holds, after its label.
pub(super) const CELL_BYTES: usize = CELL_STRIDE - LABEL_BYTES;
/// Lanes take memory only once used.
pub(super) const LANES: u16 = 256;
pub(super) const LANE_SLOTS: u32 = 8192;

/// A whole number of pages on every architecture.
const HEADER_BYTES: usize = 64 << 10;
const CELL_STRIDE: usize = 512;
const LABEL_BYTES: usize = size_of::<AtomicU64>();
/// A lane is a header, which holds the latch, and then the slots.
const LANE_BYTES: usize = HEADER_BYTES + LANE_SLOTS as usize * size_of::<Slot>();
const RING_START: usize = HEADER_BYTES + LANES as usize * LANE_BYTES;
const BYTES: usize = RING_START + RING_BYTES as usize;

type Slot = [AtomicU64; 2];

/// Keeps a value out of its neighbours' cache lines, and out of the pair that is fetched with one.
#[repr(C, align(128))]
pub(super) struct Apart<T>(pub(super) T);

#[repr(C)]
struct Header {
    /// The only word that other hosts write.
    bell: Apart<AtomicU32>,
    claimed: Apart<AtomicU64>,
    /// Not zero while the owner knows of a host that it cannot share memory with.
    alert: AtomicU32,
    /// A bit for each data channel that the owner has joined, then one for the control channel.
    joined: [AtomicU64; Limits::MAX_CHANNELS as usize / 64 + 1],
}

/// One mapping of a segment.
pub(super) struct Segment {
    start: NonNull<u8>,
    copier: Copier,
}

// SAFETY: the mapping belongs to no thread, and is reached only through atomics and raw copies.
unsafe impl Send for Segment {}
// SAFETY: as above.
unsafe impl Sync for Segment {}

impl Segment {
    /// Makes a segment, and the file that lets other processes map it.
    pub(super) fn create() -> io::Result<(Self, OwnedFd)> {
        let file = fs::memfd_create("gak", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::fchmod(&file, fs::Mode::RUSR | fs::Mode::WUSR)?;
        fs::ftruncate(&file, BYTES as u64)?;
        fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        Ok((Self::map(file.as_fd())?, file))
    }

    /// Maps another host's segment, all but its header read-only.
    pub(super) fn attach(file: BorrowedFd<'_>) -> io::Result<Self> {
        let sealed = fs::fcntl_get_seals(file)?.contains(SealFlags::SHRINK);
        if !sealed || fs::fstat(file)?.st_size as u64 != BYTES as u64 {
            return Err(io::Error::other("it is not a sealed segment of the right size"));
        }
        let segment = Self::map(file)?;
        let body = segment.at(HEADER_BYTES).cast();
        // SAFETY: the range is within the mapping, and only a segment's owner writes there.
        unsafe { mm::mprotect(body, BYTES - HEADER_BYTES, MprotectFlags::READ) }?;
        Ok(segment)
    }

    fn map(file: BorrowedFd<'_>) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks an unused address.
        let start = unsafe { mm::mmap(ptr::null_mut(), BYTES, access, MapFlags::SHARED, file, 0) }?;
        let start = NonNull::new(start.cast()).ok_or_else(|| io::Error::other("mapped at zero"))?;
        Ok(Self { start, copier: Copier::default() })
    }

    /// Takes the ring's page faults now, and not on its first lap. Kernels before 5.14 decline.
    pub(super) fn prefault(&self) {
        let (ring, len) = (self.at(RING_START).cast(), RING_BYTES as usize);
        // SAFETY: the range is within the mapping, and this advice changes no byte.
        let _ = unsafe { mm::madvise(ring, len, Advice::LinuxPopulateWrite) };
    }

    /// Zeroes a lane, and gives its memory back.
    pub(super) fn clear_lane(file: BorrowedFd<'_>, lane: u16) -> io::Result<()> {
        let start = HEADER_BYTES + usize::from(lane) * LANE_BYTES;
        let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(fs::fallocate(file, mode, start as u64, LANE_BYTES as u64)?)
    }

    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.start.as_ptr().wrapping_add(offset)
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the mapping is page-aligned and longer than a header, which is all atomics.
        unsafe { self.start.cast().as_ref() }
    }

    #[inline]
    pub(super) fn claimed(&self) -> &AtomicU64 {
        &self.header().claimed.0
    }

    pub(super) fn alert(&self) -> &AtomicU32 {
        &self.header().alert
    }

    #[inline]
    pub(super) fn slot(&self, lane: u16, index: u32) -> &Slot {
        assert!(index < LANE_SLOTS);
        // SAFETY: in bounds by the assertions, aligned, and all atomics.
        unsafe { &*self.in_lane(lane, HEADER_BYTES + index as usize * size_of::<Slot>()).cast() }
    }

    #[inline]
    fn in_lane(&self, lane: u16, offset: usize) -> *mut u8 {
        assert!(lane < LANES);
        self.at(HEADER_BYTES + usize::from(lane) * LANE_BYTES + offset)
    }

    /// The cell of a lane's latch that a record goes to.
    #[inline]
    fn cell(&self, lane: u16, sequence: u32) -> *mut u8 {
        self.in_lane(lane, sequence as usize % 2 * CELL_STRIDE)
    }

    #[inline]
    pub(super) fn label(&self, lane: u16, sequence: u32) -> &AtomicU64 {
        // SAFETY: a cell is in bounds and aligned, and its first word is only used as an atomic.
        unsafe { &*self.cell(lane, sequence).cast() }
    }

    #[inline]
    pub(super) fn copy_into_cell(&self, lane: u16, sequence: u32, bytes: &[u8]) {
        assert!(bytes.len() <= CELL_BYTES);
        let to = self.cell(lane, sequence).wrapping_add(LABEL_BYTES);
        // The label's line goes last, so that a reader's polling takes it back only once.
        let (first, rest) = bytes.split_at(bytes.len().min(LINE_BYTES as usize - LABEL_BYTES));
        // SAFETY: in bounds by the assertion, and no reference to these bytes exists.
        unsafe {
            to.add(first.len()).copy_from_nonoverlapping(rest.as_ptr(), rest.len());
            to.copy_from_nonoverlapping(first.as_ptr(), first.len());
        }
    }

    #[inline]
    pub(super) fn copy_from_cell(&self, lane: u16, sequence: u32, into: &mut [u8]) {
        assert!(into.len() <= CELL_BYTES);
        let from = self.cell(lane, sequence).wrapping_add(LABEL_BYTES);
        // SAFETY: as in `copy_out`.
        unsafe { from.copy_to_nonoverlapping(into.as_mut_ptr(), into.len()) }
    }

    /// Asks for the lines after the label's that a datagram of `len` bytes would take.
    #[inline]
    pub(super) fn prefetch_cell(&self, lane: u16, sequence: u32, len: usize) {
        let (cell, line) = (self.cell(lane, sequence), LINE_BYTES as usize);
        (1..(LABEL_BYTES + len).div_ceil(line))
            .for_each(|n| copier::prefetch(cell.wrapping_add(n * line)));
    }

    #[inline]
    pub(super) fn copy_in(&self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= RING_BYTES as usize);
        assert!(offset.is_multiple_of(LINE_BYTES as usize));
        // SAFETY: in bounds and aligned by the assertions, and no reference into the ring exists.
        unsafe { self.copier.copy(bytes, self.at(RING_START + offset), offset) }
    }

    /// `more` says that what follows in the ring will be wanted next.
    #[inline]
    pub(super) fn copy_out(&self, offset: usize, into: &mut [u8], more: bool) {
        assert!(offset + into.len() <= RING_BYTES as usize);
        // SAFETY: in bounds by the assertion. The writer may be overwriting the source, as under
        // any sequence lock: the caller then finds that out, and discards the copy unread.
        unsafe { copier::fetch(self.at(RING_START + offset), into, more) }
    }

    #[inline]
    fn membership(&self, channel: ChannelId) -> (&AtomicU64, u64) {
        let bit = channel.index().min(Limits::MAX_CHANNELS.into());
        (&self.header().joined[bit / 64], 1 << (bit % 64))
    }

    #[inline]
    pub(super) fn has_joined(&self, channel: ChannelId) -> bool {
        let (word, mask) = self.membership(channel);
        word.load(Relaxed) & mask != 0
    }

    pub(super) fn set_joined(&self, channel: ChannelId, joined: bool) {
        let (word, mask) = self.membership(channel);
        if joined {
            word.fetch_or(mask, Relaxed)
        } else {
            word.fetch_and(!mask, Relaxed)
        };
    }

    #[inline]
    pub(super) fn bell(&self) -> Bell<'_> {
        Bell(&self.header().bell.0)
    }

    /// Sleeps while the bell is armed. A timeout, a signal and a ring all just end the wait.
    pub(super) fn sleep(&self, timeout: Duration) {
        let timeout = futex::Timespec::try_from(timeout).ok();
        let _ = futex::wait(self.bell().0, futex::Flags::empty(), Bell::ARMED, timeout.as_ref());
    }

    /// Wakes the owner if it sleeps. [`Bell::prepare`] comes first.
    #[inline]
    pub(super) fn ring(&self) {
        if self.bell().ring() {
            self.rouse();
        }
    }

    /// Wakes the owner whatever its bell says.
    pub(super) fn rouse(&self) {
        let _ = futex::wake(self.bell().0, futex::Flags::empty(), 1);
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and every reference into it borrowed `self`.
        let _ = unsafe { mm::munmap(self.start.as_ptr().cast(), BYTES) };
    }
}

#[cfg(test)]
mod tests {
    use super::super::ring::{Lane, Read, Reader, Writer};
    use super::*;

    #[test]
    fn a_file_that_could_shrink_or_is_short_is_not_mapped() {
        let unsealed = fs::memfd_create("test", MemfdFlags::CLOEXEC).unwrap();
        fs::ftruncate(&unsealed, BYTES as u64).unwrap();
        assert!(Segment::attach(unsealed.as_fd()).is_err());

        let short = fs::memfd_create("test", MemfdFlags::ALLOW_SEALING).unwrap();
        fs::fcntl_add_seals(&short, SealFlags::SHRINK).unwrap();
        assert!(Segment::attach(short.as_fd()).is_err());

        let (_, file) = Segment::create().unwrap();
        assert!(fs::ftruncate(&file, 0).is_err());
        assert!(Segment::attach(file.as_fd()).is_ok());
    }

    #[test]
    fn a_segment_full_of_nonsense_is_read_within_bounds() {
        let (segment, _) = Segment::create().unwrap();
        let (mut random, mut buffer) = (fastrand::Rng::with_seed(4), vec![0; 1 << 16]);
        let (mut copied, mut malformed) = (0, 0);
        for _ in 0..20_000 {
            let sequence = [0, LANE_SLOTS, random.u32(..)][random.usize(..3)];
            let position = [random.u64(..), u64::MAX - random.u64(..1 << 17)][random.usize(..2)];
            let shape = random.u32(..) & [u32::MAX, 0xffff_0000][random.usize(..2)];
            segment.slot(0, 0)[0].store(u64::from(sequence) << 32 | u64::from(shape), Relaxed);
            segment.slot(0, 0)[1].store(position, Relaxed);
            let label = [random.u64(..), 2 << 32 | random.u64(..1000)][random.usize(..2)];
            segment.label(0, 0).store(label, Relaxed);
            segment.claimed().store(position.wrapping_add(random.u64(..2 * RING_BYTES)), Relaxed);
            match Reader::new(0).read(&segment, &mut buffer) {
                Read::Copied { segment, .. } => copied += segment.min(1),
                Read::Malformed => malformed += 1,
                Read::Empty | Read::Overrun(_) => {}
            }
        }
        assert!(copied > 0 && malformed > 0, "{copied} copied, {malformed} malformed");
    }

    #[test]
    fn a_lapped_reader_counts_all_that_it_missed_and_reads_the_rest() {
        // Short records lap the lane first, and long ones the ring.
        for (len, records) in [(8, 3 * LANE_SLOTS + 5), (60_000, 400)] {
            let (segment, _) = Segment::create().unwrap();
            let (mut writer, mut lane, mut reader) =
                (Writer::default(), Lane::new(3), Reader::new(3));
            for number in 0..records {
                let bytes = vec![number as u8; len];
                let record = writer.write(&segment, &bytes, len).unwrap();
                lane.post(&segment, record, &bytes);
            }
            let (mut next, mut lost, mut buffer) = (0, 0, vec![0; 1 << 16]);
            while !reader.is_empty(&segment) {
                match reader.read(&segment, &mut buffer) {
                    Read::Overrun(count) => (next, lost) = (next + count, lost + count),
                    read => {
                        assert_eq!(read, Read::Copied { len, segment: len });
                        assert_eq!(buffer[..len], vec![next as u8; len]);
                        next += 1;
                    }
                }
            }
            assert_eq!(next, u64::from(records));
            assert!(0 < lost && lost < next, "{lost} of {next} lost");
        }
    }
}
