//! How long the fabric is left to callers.
//!
//! If the application stops reading, the node's thread must take over. Waking now and then to check
//! would cost a quiet host nearly as much as its traffic. So callers hold a lease, which they renew
//! as they read, and the node's thread wakes only if it runs out.

use std::ops::Range;
use std::time::Duration;

use gak_channels::Time;

/// The shortest term, and the longest.
const TERMS: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(16));
/// A wait this long may outlast a lease.
const LONG_WAIT: Duration = Duration::from_millis(8);
/// After a long wait, so many more are expected to be.
const LONG_WAITS: u8 = 4;

pub(super) struct Lease {
    /// [`Time::NEVER`] while it is left to a caller that waits, who renews it afterwards.
    until: Time,
    term: Duration,
    /// Bytes received since it was renewed.
    pub(super) arrived: usize,
    /// With more than this, the fabric's buffer would not last out a long term.
    trickle: usize,
    long_waits: u8,
}

impl Lease {
    pub(super) fn new(receive_buffer: usize) -> Self {
        let trickle = receive_buffer / 32;
        Self { until: Time::ZERO, term: TERMS.0, arrived: 0, trickle, long_waits: 0 }
    }

    #[inline]
    pub(super) fn until(&self) -> Time {
        self.until
    }

    /// Renews it if half the term is over.
    #[inline]
    pub(super) fn renew(&mut self, now: Time) {
        if self.until == Time::NEVER || self.until < now + self.term / 2 {
            let busy = std::mem::take(&mut self.arrived) > self.trickle;
            self.term = if busy { TERMS.0 } else { TERMS.1.min(2 * self.term) };
            self.until = now + self.term;
        }
    }

    /// Comes before a caller's read, which may sleep for `timeout`.
    #[inline]
    pub(super) fn begin_read(&mut self, now: Time, timeout: Duration) {
        if self.long_waits > 0 && timeout >= LONG_WAIT {
            self.until = Time::NEVER;
        } else {
            self.renew(now);
        }
    }

    #[inline]
    pub(super) fn end_read(&mut self, read: Range<Time>) {
        let was_long = read.end >= read.start + LONG_WAIT;
        self.long_waits = if was_long { LONG_WAITS } else { self.long_waits.saturating_sub(1) };
        self.renew(read.end);
    }

    /// Whether the node's thread is to read.
    pub(super) fn lapses(&mut self, now: Time, caller_reads: bool) -> bool {
        if now >= self.until && caller_reads {
            self.until = Time::NEVER;
        } else if now >= self.until {
            (self.term, self.arrived) = (TERMS.0, 0);
        }
        now >= self.until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A caller waits so long, 1,000 times, and gets so many bytes. Returns how often the node's
    /// thread is woken meanwhile, and how long after the last wait it takes over.
    fn read(wait: Duration, bytes: usize) -> (usize, Duration) {
        let (mut lease, mut now, mut wakings) = (Lease::new(8 << 20), Time::ZERO, 0);
        for _ in 0..1000 {
            lease.begin_read(now, Duration::MAX);
            let read = now..now + wait;
            now = read.end;
            wakings += usize::from(lease.until() <= now);
            assert!(!lease.lapses(now, true));
            lease.arrived += bytes;
            lease.end_read(read);
        }
        assert!(lease.lapses(lease.until(), false));
        (wakings, lease.until() - now)
    }

    #[test]
    fn a_caller_that_keeps_reading_lets_the_nodes_thread_sleep_and_is_soon_missed() {
        for wait_us in [10, 300, 5000, 9000, 50_000, 900_000] {
            let (wakings, missed_after) = read(Duration::from_micros(wait_us), 200);
            assert!(wakings <= 2, "{wakings} wakings, with waits of {wait_us} µs");
            assert!(missed_after <= TERMS.1);
        }
    }

    #[test]
    fn under_heavy_traffic_it_is_missed_sooner() {
        let (wakings, missed_after) = read(Duration::from_micros(30), 60_000);
        assert_eq!(wakings, 0);
        assert!(missed_after <= TERMS.0);
    }
}
