//! The records missing from one publisher's chain, and when to ask for each.
//!
//! A gap is asked for at once, then again after a few round trips, less and less often. Requests go
//! by unicast to the publisher alone, so a loss at many hosts costs one request from each.

use std::collections::VecDeque;
use std::time::Duration;

use gak_channels::Time;

const MIN_RETRY: Duration = Duration::from_millis(1);
const MAX_RETRY: Duration = Duration::from_millis(250);

/// The records for this host after `after`, up to and including `through`.
#[derive(Clone, Copy, Debug)]
struct Gap {
    after: u64,
    through: u64,
    asks: u32,
    first_asked: Time,
    ask_at: Time,
}

#[derive(Debug, Default)]
pub(crate) struct Gaps {
    /// The last record known to exist.
    known: u64,
    /// Ascending.
    gaps: VecDeque<Gap>,
    /// No gap is due before this.
    next_ask: Time,
    round_trip: Duration,
}

impl Gaps {
    /// Notes a record, and says whether it is new.
    #[inline(always)]
    pub(crate) fn fill(&mut self, now: Time, previous: u64, sequence: u64) -> bool {
        if sequence > self.known {
            if previous > self.known {
                self.expect_through(previous);
            }
            self.known = sequence;
            return true;
        }
        self.fill_gap(now, previous, sequence)
    }

    /// Whether no record after this one is known of.
    #[inline]
    pub(crate) fn ends_at(&self, sequence: u64) -> bool {
        self.known == sequence
    }

    /// Notes that all the records from the last known one up to `sequence` have come.
    #[inline]
    pub(crate) fn advance_to(&mut self, sequence: u64) {
        self.known = sequence;
    }

    fn fill_gap(&mut self, now: Time, previous: u64, sequence: u64) -> bool {
        let index = self.gaps.partition_point(|gap| gap.through < sequence);
        let Some(&gap) = self.gaps.get(index).filter(|gap| gap.after < sequence) else {
            return false;
        };
        if sequence < gap.through {
            self.gaps[index].after = sequence;
        } else {
            self.gaps.remove(index);
            if gap.asks > 0 {
                self.measure(now - gap.first_asked);
            }
        }
        if previous > gap.after {
            self.gaps.insert(index, Gap { through: previous, ..gap });
        }
        true
    }

    /// Follows short samples quickly and long ones slowly, as those may include a lost repair.
    fn measure(&mut self, sample: Duration) {
        let ceiling = self.round_trip + self.round_trip / 8 + MIN_RETRY / 8;
        self.round_trip = ((self.round_trip + sample) / 2).min(ceiling);
    }

    /// Notes that there are records up to `last`.
    #[inline]
    pub(crate) fn expect_through(&mut self, last: u64) {
        if last <= self.known {
            return;
        }
        let after = match self.gaps.pop_back_if(|gap| gap.through == self.known) {
            Some(adjoining) => adjoining.after,
            None => self.known,
        };
        let (first_asked, ask_at) = (Time::ZERO, Time::ZERO);
        self.gaps.push_back(Gap { after, through: last, asks: 0, first_asked, ask_at });
        (self.known, self.next_ask) = (last, Time::ZERO);
    }

    pub(crate) fn give_up_through(&mut self, floor: u64) {
        self.known = self.known.max(floor);
        self.gaps.retain(|gap| gap.through > floor);
        if let Some(first) = self.gaps.front_mut() {
            first.after = first.after.max(floor);
        }
    }

    /// Forgets all after `through`, and says whether anything was known there.
    pub(crate) fn reset(&mut self, through: u64) -> bool {
        self.gaps.clear();
        std::mem::replace(&mut self.known, through) > through
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Time {
        if self.gaps.is_empty() { Time::NEVER } else { self.next_ask }
    }

    /// The ranges that are due to be asked for.
    pub(crate) fn ask(&mut self, now: Time) -> Vec<(u64, u64)> {
        let (mut due, retry) = (Vec::new(), (3 * self.round_trip).max(MIN_RETRY));
        self.next_ask = Time::NEVER;
        for gap in &mut self.gaps {
            if gap.ask_at <= now {
                if gap.asks == 0 {
                    gap.first_asked = now;
                }
                gap.ask_at =
                    now + (retry * (1 << gap.asks.saturating_sub(1).min(8))).min(MAX_RETRY);
                gap.asks = gap.asks.saturating_add(1);
                due.push((gap.after, gap.through));
            }
            self.next_ask = self.next_ask.min(gap.ask_at);
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repair_in_the_middle_leaves_a_gap_on_each_side() {
        let mut gaps = Gaps::default();
        assert!(gaps.fill(Time::ZERO, 0, 2) && gaps.fill(Time::ZERO, 20, 23));
        assert!(gaps.fill(Time::ZERO, 7, 11) && !gaps.fill(Time::ZERO, 7, 11));
        assert_eq!(gaps.ask(Time::ZERO), [(2, 7), (11, 20)]);
    }

    #[test]
    fn an_unanswered_gap_is_asked_for_less_and_less_often() {
        let mut gaps = Gaps::default();
        gaps.expect_through(5);
        let asks = (0..2000).filter(|ms| !gaps.ask(Time(ms * 1_000_000)).is_empty()).count();
        assert!((10..20).contains(&asks), "{asks} requests in two seconds");
    }
}
