//! Tells a burst from lone updates, with few looks at the clock.
//!
//! In a burst, sending an update alone would take longer than the publisher took to make it.

use std::ops::Range;
use std::time::Duration;

use gak_channels::Time;

/// The longest that the tail of a burst waits.
pub(super) const LINGER: Duration = Duration::from_micros(200);
/// A burst is held back once it has lasted this long, about what the timer for its tail costs.
const ONSET: Duration = Duration::from_micros(4);
/// The bounds of [`Burst::gap`].
const GAPS: (Duration, Duration) = (Duration::from_micros(1), Duration::from_micros(20));
/// The most updates from one look at the clock to the next.
const MAX_STRIDE: u32 = 32;

pub(super) struct Burst {
    /// A burst's updates are closer than this, on average: twice what a send last took.
    gap: Duration,
    began: Time,
    /// The burst goes on if the next look is before this. Zero if the application has waited.
    until: Time,
    /// The updates from the last look to the next, and how many of them have yet to come.
    stride: u32,
    to_come: u32,
    /// When the updates that are held back must leave.
    pub(super) tail_at: Time,
}

impl Burst {
    pub(super) fn new() -> Self {
        let (began, until, tail_at) = (Time::ZERO, Time::ZERO, Time::NEVER);
        Self { gap: GAPS.0, began, until, stride: 1, to_come: 1, tail_at }
    }

    /// Counts an update, which is held back unless this is true. Then one of
    /// [`begin`](Self::begin) and [`hold`](Self::hold) must follow.
    #[inline]
    pub(super) fn needs_look(&mut self) -> bool {
        self.to_come -= 1;
        self.to_come == 0
    }

    #[inline]
    pub(super) fn is_over(&self) -> bool {
        self.until == Time::ZERO
    }

    /// Notes when the first update since the last [`end`](Self::end) had left.
    #[inline]
    pub(super) fn begin(&mut self, sent: Time) {
        self.began = sent;
        self.release(sent + self.gap);
    }

    /// When what is queued must leave, unless that is now.
    pub(super) fn hold(&mut self, now: Time) -> Option<Time> {
        if now >= self.until {
            self.began = now;
        }
        self.stride = MAX_STRIDE.min(2 * self.stride);
        (self.to_come, self.until) = (self.stride, now + self.stride * self.gap);
        self.tail_at = self.tail_at.min(now + LINGER);
        (self.began + ONSET..self.tail_at).contains(&now).then_some(self.tail_at)
    }

    /// Notes that all that was queued left in this time.
    pub(super) fn sent(&mut self, sending: Range<Time>) {
        self.gap = (2 * (sending.end - sending.start)).clamp(GAPS.0, GAPS.1);
        self.release(sending.end + self.gap);
    }

    /// Makes the next update a lone one.
    #[inline]
    pub(super) fn end(&mut self) {
        self.release(Time::ZERO);
    }

    #[inline]
    fn release(&mut self, until: Time) {
        (self.until, self.stride, self.to_come, self.tail_at) = (until, 1, 1, Time::NEVER);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Publishes after each of these pauses, where a send takes 0.5 µs. Returns whether each update
    /// was held back, and the looks at the clock.
    fn publish(pauses_ns: &[u64]) -> (Vec<bool>, usize) {
        let (mut burst, mut now, mut looks) = (Burst::new(), Time::ZERO, 0);
        let held = pauses_ns.iter().map(|&pause| {
            now = now + Duration::from_nanos(pause);
            if !burst.needs_look() {
                return true;
            }
            looks += 1;
            let held = burst.hold(now).is_some();
            if !held {
                let start = now;
                now = now + Duration::from_nanos(500);
                burst.sent(start..now);
            }
            held
        });
        (held.collect(), looks)
    }

    #[test]
    fn a_few_updates_in_a_row_go_at_once() {
        assert_eq!(publish(&[9000, 50, 50, 50].repeat(5)).0, [false; 20]);
    }

    #[test]
    fn a_long_burst_is_held_back_and_seldom_reads_the_clock() {
        let (held, looks) = publish(&[50; 1000]);
        assert_eq!(held[10..], [true; 990]);
        assert!(looks < 50, "{looks} looks");
    }

    #[test]
    fn an_endless_burst_sends_its_own_tail() {
        let (held, _) = publish(&[500; 5000]);
        let longest = held.split(|held| !held).map(<[_]>::len).max().unwrap();
        assert!((400..=400 + MAX_STRIDE as usize).contains(&longest), "{longest} held");
    }

    #[test]
    fn a_burst_ends_when_updates_slow_down() {
        let (held, _) = publish(&[[50; 100], [3000; 100]].concat());
        assert!(held[99]);
        assert!(!held[100 + 2 * MAX_STRIDE as usize..].contains(&true));
    }
}
