//! How much may be sent: a window on what is in flight, and a bucket for a steady rate.

use std::time::{Duration, Instant};

/// Keeps about one round trip's worth of bytes in flight, and a little more.
///
/// A transport would buffer far more than that, and what it has buffered can no longer be
/// replaced by something newer. Behind this window, updates wait where they still can be.
pub(crate) struct Window {
    sent: u64,
    taken: u64,
    limit: u64,
    period: Duration,
    /// When the current period began, and what had been taken by then.
    mark: (Instant, u64),
}

impl Window {
    pub(crate) const FLOOR_BYTES: u64 = 8 << 10;
    const FIRST_BYTES: u64 = 64 << 10;
    const CEILING_BYTES: u64 = 4 << 20;

    pub(crate) fn new(round_trip: Duration, now: Instant) -> Self {
        let period = 2 * round_trip + Duration::from_millis(150);
        Self { sent: 0, taken: 0, limit: Self::FIRST_BYTES, period, mark: (now, 0) }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.sent - self.taken < self.limit
    }

    pub(crate) fn sent(&self) -> u64 {
        self.sent
    }

    pub(crate) fn on_sent(&mut self, bytes: usize) {
        self.sent += bytes as u64;
    }

    /// The limit follows what the peer takes in a period: up at once, down by halves.
    pub(crate) fn on_taken(&mut self, total: u64, now: Instant) {
        self.taken = total.clamp(self.taken, self.sent);
        let recent = self.taken - self.mark.1;
        let periods = (now - self.mark.0).div_duration_f64(self.period);
        if periods >= 1.0 {
            (self.limit, self.mark) = (self.limit / 2, (now, self.taken));
        }
        let earned = Self::FLOOR_BYTES + (recent as f64 / periods.max(1.0)) as u64;
        self.limit = self.limit.max(earned).min(Self::CEILING_BYTES);
    }
}

/// A token bucket that may go into debt, so that an item of any size gets through.
pub(crate) struct Bucket {
    per_second: f64,
    depth: Duration,
    /// When everything spent so far has been earned.
    even_at: Instant,
}

impl Bucket {
    /// At most `depth`'s worth can be saved up.
    pub(crate) fn new(per_second: u64, depth: Duration, now: Instant) -> Self {
        Self { per_second: per_second.max(1) as f64, depth, even_at: now }
    }

    /// When spending may resume, if it may not now.
    pub(crate) fn empty_until(&self, now: Instant) -> Option<Instant> {
        (self.even_at > now + self.depth).then(|| self.even_at - self.depth)
    }

    /// Spends one, or else says when that will be possible.
    pub(crate) fn try_spend(&mut self, now: Instant) -> Option<Instant> {
        let refusal = self.empty_until(now);
        if refusal.is_none() {
            self.spend(1, now);
        }
        refusal
    }

    pub(crate) fn spend(&mut self, amount: usize, now: Instant) {
        let time = Duration::from_secs_f64(amount as f64 / self.per_second);
        self.even_at = self.even_at.max(now) + time;
    }
}
