//! Which frames have come from one sender on one lane: it drops repeats and counts losses.

use gak_channels::DropReason;

/// A sliding window in the manner of RFC 4303, section 3.4.3.
#[derive(Debug, Default)]
pub(crate) struct Frames {
    /// One past the highest sequence number known.
    expected: u64,
    /// Bit n is frame `expected - 1 - n`.
    seen: u128,
    /// Frames counted as lost that came after all. Later losses are set against them, so that the
    /// count never has to fall.
    credit: u32,
    /// The membership of the channel in which `expected` was last advanced.
    joins: Option<u32>,
}

impl Frames {
    pub(crate) fn expected(&self) -> u64 {
        self.expected
    }

    /// Takes a frame unless it has been seen, and returns how many it shows to be lost.
    #[inline]
    pub(crate) fn admit(&mut self, sequence: u64, joins: u32) -> Result<u64, DropReason> {
        let next = sequence.checked_add(1).ok_or(DropReason::Malformed)?;
        if sequence >= self.expected {
            let lost = self.skip_to(sequence, joins);
            (self.expected, self.seen, self.joins) = (next, self.seen << 1 | 1, Some(joins));
            return Ok(lost);
        }
        let age = u32::try_from(self.expected - next).ok();
        let bit = age.and_then(|age| 1_u128.checked_shl(age)).ok_or(DropReason::Late)?;
        if self.seen & bit != 0 {
            return Err(DropReason::Duplicate);
        }
        self.seen |= bit;
        self.credit = self.credit.saturating_add(1);
        Ok(0)
    }

    /// Stops expecting frames before `sequence`, and returns how many that loses.
    #[inline]
    pub(crate) fn skip_to(&mut self, sequence: u64, joins: u32) -> u64 {
        let Some(gap @ 1..) = sequence.checked_sub(self.expected) else { return 0 };
        self.seen = if gap < u128::BITS.into() { self.seen << gap } else { 0 };
        self.expected = sequence;
        if self.joins.replace(joins) != Some(joins) {
            return 0; // They were sent while this host was not a member.
        }
        let credited = gap.min(self.credit.into());
        self.credit -= credited as u32;
        gap - credited
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_dropped_and_gaps_are_counted_once() {
        let mut frames = Frames::default();
        let outcomes = [10, 11, 14, 12, 12, 14, 17, 300, 17].map(|n| frames.admit(n, 0));
        let (twice, late) = (Err(DropReason::Duplicate), Err(DropReason::Late));
        assert_eq!(outcomes, [Ok(0), Ok(0), Ok(2), Ok(0), twice, twice, Ok(1), Ok(282), late]);
    }

    #[test]
    fn frames_sent_between_two_memberships_are_not_lost() {
        let mut frames = Frames::default();
        assert_eq!(
            [(0, 1), (50, 2), (52, 2)].map(|(n, j)| frames.admit(n, j)),
            [Ok(0), Ok(0), Ok(1)]
        );
    }
}
