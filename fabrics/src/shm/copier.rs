//! Copies into the ring, by whichever kind of store is cheaper at present.
//!
//! The ring's lines were last read by other cores. If those share this core's cache, plain stores
//! take the lines back cheaply. From another die or socket that costs several times the copy, and
//! stores that bypass the cache win. Threads move, so the copier keeps timing both.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::segment::{CELL_BYTES, LINE_BYTES};

/// A shorter record is more likely waited for than streamed, and is not worth timing.
const LONG_BYTES: usize = 8 << 10;
/// The ring starts with a stretch for each kind of store, where it is timed on every lap. What a
/// store costs depends on how its line was written the lap before, so the stretches stay put.
const TRIAL_BYTES: usize = 128 << 10;

/// Only the ring's writer uses it; the atomics just spare it a lock.
#[derive(Default)]
pub(super) struct Copier {
    /// The time for a KiB, with plain stores and with streaming ones.
    cost_ns: [AtomicU32; 2],
}

impl Copier {
    /// Copies to `to`, which is `offset` bytes into the ring.
    ///
    /// # Safety
    ///
    /// `to` must start a cache line, and be valid for writing `bytes`, which it must not overlap.
    #[inline]
    pub(super) unsafe fn copy(&self, bytes: &[u8], to: *mut u8, offset: usize) {
        let is_long = bytes.len() >= LONG_BYTES && cfg!(target_arch = "x86_64");
        let streams = is_long && self.streams_at(offset);
        let trial = (is_long && offset < 2 * TRIAL_BYTES).then(Instant::now);
        // SAFETY: by this function's own contract.
        unsafe {
            if streams {
                stream(bytes, to);
            } else {
                to.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            }
        }
        if bytes.len() <= CELL_BYTES {
            // The next is likely as short, and its label cannot be stored until its lines are here.
            let (line, len) =
                (LINE_BYTES as usize, bytes.len().next_multiple_of(LINE_BYTES as usize));
            (len..2 * len).step_by(line).for_each(|ahead| prefetch(to.wrapping_add(ahead)));
        }
        if let Some(started) = trial {
            self.learn(streams, started.elapsed().as_nanos() as u64 * 1024 / bytes.len() as u64);
        }
    }

    fn streams_at(&self, offset: usize) -> bool {
        let [plain, streaming] = self.cost_ns.each_ref().map(|cost| cost.load(Relaxed));
        match offset / TRIAL_BYTES {
            0 => false,
            1 => true,
            // The reader pays for streaming too, since it must then fetch from memory.
            _ => 2 * streaming < plain,
        }
    }

    fn learn(&self, streamed: bool, sample_ns: u64) {
        let cost = &self.cost_ns[usize::from(streamed)];
        let before = cost.load(Relaxed);
        // Capped, since the thread may have been preempted.
        let sample_ns = (sample_ns.min(1 << 20) as u32).min(2 * before + 64);
        cost.store((7 * before + sample_ns) / 8, Relaxed);
    }
}

/// Copies out of the ring. If `more` is to follow, that is asked for meanwhile: the processor's own
/// prefetching stops at every page.
///
/// # Safety
///
/// `from` must be valid for reading as much as `into` holds, which it must not overlap.
#[inline]
pub(super) unsafe fn fetch(mut from: *const u8, mut into: &mut [u8], more: bool) {
    if more && into.len() >= LONG_BYTES {
        let (ahead, lines) = (into.len(), into.as_chunks_mut::<{ LINE_BYTES as usize }>());
        for line in lines.0 {
            prefetch_far(from.wrapping_add(ahead));
            // SAFETY: by this function's own contract.
            unsafe { from.copy_to_nonoverlapping(line.as_mut_ptr(), line.len()) };
            from = from.wrapping_add(line.len());
        }
        into = lines.1;
    }
    // SAFETY: by this function's own contract.
    unsafe { from.copy_to_nonoverlapping(into.as_mut_ptr(), into.len()) }
}

/// Asks for a line to be brought to the first-level cache.
#[inline(always)]
pub(super) fn prefetch(_line: *const u8) {
    // SAFETY: every x86-64 has SSE, and a prefetch of any address is harmless.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        x86::_mm_prefetch::<{ x86::_MM_HINT_T0 }>(_line.cast())
    }
}

/// Asks for a line to be brought to the second.
#[inline(always)]
fn prefetch_far(_line: *const u8) {
    // SAFETY: as above.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        x86::_mm_prefetch::<{ x86::_MM_HINT_T1 }>(_line.cast())
    }
}

/// Copies with stores that bypass the cache, where the processor has them.
///
/// # Safety
///
/// As for [`Copier::copy`].
unsafe fn stream(bytes: &[u8], to: *mut u8) {
    let (lines, rest) = bytes.as_chunks::<{ LINE_BYTES as usize }>();
    // SAFETY: by this function's own contract. Streaming stores are weakly ordered, and the two
    // fences put them in order with all others.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        x86::_mm_sfence();
        if is_x86_feature_detected!("avx512f") {
            x86::stream_whole(lines, to.cast());
        } else {
            x86::stream_in_quarters(lines, to.cast());
        }
        x86::_mm_sfence();
    }
    // SAFETY: by this function's own contract.
    unsafe {
        #[cfg(not(target_arch = "x86_64"))]
        to.copy_from_nonoverlapping(lines.as_ptr().cast(), size_of_val(lines));
        to.add(size_of_val(lines)).copy_from_nonoverlapping(rest.as_ptr(), rest.len());
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    pub(super) use std::arch::x86_64::*;

    /// A store for each line, which is half as fast again as four.
    ///
    /// # Safety
    ///
    /// The processor has AVX-512, and `to` is aligned and valid for writing `lines`.
    #[target_feature(enable = "avx512f")]
    pub(super) unsafe fn stream_whole(lines: &[[u8; 64]], to: *mut __m512i) {
        for (index, line) in lines.iter().enumerate() {
            // SAFETY: by this function's own contract.
            unsafe { _mm512_stream_si512(to.add(index), _mm512_loadu_si512(line.as_ptr().cast())) }
        }
    }

    /// # Safety
    ///
    /// `to` is aligned, and valid for writing `lines`.
    pub(super) unsafe fn stream_in_quarters(lines: &[[u8; 64]], to: *mut __m128i) {
        for (index, word) in lines.as_flattened().as_chunks::<16>().0.iter().enumerate() {
            // SAFETY: by this function's own contract, and every x86-64 has SSE2.
            unsafe { _mm_stream_si128(to.add(index), _mm_loadu_si128(word.as_ptr().cast())) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_streams_only_while_that_is_much_cheaper() {
        let copier = Copier::default();
        for (costs, streams) in [([30, 90], false), ([300, 70], true), ([100, 70], false)] {
            for offset in [0, TRIAL_BYTES].repeat(50) {
                let streamed = copier.streams_at(offset);
                copier.learn(streamed, costs[usize::from(streamed)]);
            }
            assert_eq!(copier.streams_at(2 * TRIAL_BYTES), streams);
        }
    }

    #[test]
    fn a_streamed_record_arrives_whole_and_touches_nothing_after_it() {
        #[repr(align(64))]
        struct Lines([u8; 512]);
        let source: Vec<u8> = (1..=255).cycle().take(400).collect();
        for len in [0, 63, 64, 65, 399] {
            let mut lines = Lines([0; _]);
            // SAFETY: `lines` is aligned, and longer than the source.
            unsafe { stream(&source[1..][..len], lines.0.as_mut_ptr()) };
            assert_eq!(lines.0[..len], source[1..][..len]);
            assert!(lines.0[len..].iter().all(|&byte| byte == 0));
        }
    }
}
