//! Copies into the ring, by whichever kind of store is cheaper at present.
//!
//! The ring's lines were last read by other cores. If those share this core's cache, plain stores
//! take the lines back cheaply. From another die or socket that costs several times the copy, and
//! stores that bypass the cache win. Threads move, so the copier keeps timing both.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::segment::LINE_BYTES;

/// A shorter record is more likely waited for than streamed, and is not worth timing.
const LONG_BYTES: usize = 8 << 10;
/// One long record in so many goes the dearer way, in case that has changed.
const TRIAL_INTERVAL: u32 = 32;

/// Only the ring's writer uses it; the atomics just spare it a lock.
#[derive(Default)]
pub(super) struct Copier {
    /// The time for a KiB, with plain stores and with streaming ones.
    cost_ns: [AtomicU32; 2],
    long_records: AtomicU32,
}

impl Copier {
    /// # Safety
    ///
    /// `to` must start a cache line, and be valid for writing `bytes`, which it must not overlap.
    #[inline]
    pub(super) unsafe fn copy(&self, bytes: &[u8], to: *mut u8) {
        if bytes.len() >= LONG_BYTES && cfg!(target_arch = "x86_64") {
            // SAFETY: by this function's own contract.
            return unsafe { self.copy_long(bytes, to) };
        }
        // SAFETY: by this function's own contract.
        unsafe { to.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    /// # Safety
    ///
    /// As for [`Self::copy`].
    unsafe fn copy_long(&self, bytes: &[u8], to: *mut u8) {
        let (streams, started) = (self.choose(), Instant::now());
        // SAFETY: by this function's own contract.
        unsafe {
            if streams {
                stream(bytes, to);
            } else {
                to.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            }
        }
        let took_ns = started.elapsed().as_nanos() as u64 * 1024 / bytes.len() as u64;
        self.learn(streams, took_ns.try_into().unwrap_or(u32::MAX));
    }

    /// Whether the next long record is to be streamed.
    fn choose(&self) -> bool {
        let [plain, streaming] = self.cost_ns.each_ref().map(|cost| cost.load(Relaxed));
        let is_trial = self.long_records.fetch_add(1, Relaxed).is_multiple_of(TRIAL_INTERVAL);
        (streaming < plain) != is_trial
    }

    fn learn(&self, streamed: bool, sample_ns: u32) {
        let cost = &self.cost_ns[usize::from(streamed)];
        let before = cost.load(Relaxed);
        // Capped, since the thread may have been preempted.
        cost.store((3 * before + sample_ns.min(2 * before + 64).min(1 << 20)) / 4, Relaxed);
    }
}

/// Copies with stores that bypass the cache, where the processor has them.
///
/// # Safety
///
/// As for [`Copier::copy`].
unsafe fn stream(bytes: &[u8], to: *mut u8) {
    let (lines, rest) = bytes.split_at(bytes.len() / LINE_BYTES as usize * LINE_BYTES as usize);
    // SAFETY: every x86-64 has SSE2, `to` is aligned, and both ranges are in bounds. Streaming
    // stores are weakly ordered, and the two fences put them in order with all others.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::{__m128i, _mm_loadu_si128, _mm_sfence, _mm_stream_si128};

        let (from, to) = (lines.as_ptr().cast::<__m128i>(), to.cast::<__m128i>());
        _mm_sfence();
        for word in 0..lines.len() / size_of::<__m128i>() {
            _mm_stream_si128(to.add(word), _mm_loadu_si128(from.add(word)));
        }
        _mm_sfence();
    }
    // SAFETY: by this function's own contract.
    unsafe {
        #[cfg(not(target_arch = "x86_64"))]
        to.copy_from_nonoverlapping(lines.as_ptr(), lines.len());
        to.add(lines.len()).copy_from_nonoverlapping(rest.as_ptr(), rest.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_settles_on_the_cheaper_store_and_follows_a_change() {
        let copier = Copier::default();
        for (costs, streaming_wins) in [([30, 90], false), ([300, 70], true), ([30, 90], false)] {
            let mut copy = || {
                let streams = copier.choose();
                copier.learn(streams, costs[usize::from(streams)]);
                streams
            };
            let late_choices = std::iter::repeat_with(&mut copy).skip(500).take(320);
            assert_eq!(late_choices.filter(|&streams| streams == streaming_wins).count(), 310);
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
