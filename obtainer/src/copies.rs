//! Drops the second copy of an update that one sender routed over several lanes.
//!
//! One lane can run far ahead of another, so the window is sized by time, not by count.

use std::collections::VecDeque;

use gak_channels::{DropReason, Drops};

/// The most words kept: four million updates.
const MAX_WORDS: u64 = 1 << 16;
/// Sweeps for which a number is remembered.
const SWEEPS: usize = 4;
/// A number this far behind has wrapped around while this host was not listening.
const WRAPPED: i32 = -(1 << 28);

#[derive(Debug, Default)]
pub(crate) struct Copies {
    /// A bit for each number, from word `first` on.
    words: VecDeque<u64>,
    first: u64,
    /// Words before this have been forgotten.
    floor: u64,
    /// The highest number seen, widened so that it never wraps. Zero before the first.
    highest: u64,
    /// What that was at each of the last sweeps, oldest first.
    marks: [u64; SWEEPS],
}

impl Copies {
    /// Whether this is the first copy with this number.
    #[inline]
    pub(crate) fn admit(&mut self, number: u32, drops: &mut Drops) -> bool {
        let number = match number.wrapping_sub(self.highest as u32) as i32 {
            _ if self.highest == 0 => 1 << u32::BITS | u64::from(number),
            step @ ..WRAPPED => self.highest.saturating_add((step as u32).into()),
            step => self.highest.saturating_add_signed(step.into()),
        };
        self.highest = self.highest.max(number);
        self.forget_before((self.highest / 64).saturating_sub(MAX_WORDS));
        let word = number / 64;
        if word < self.floor {
            drops.add(DropReason::Late, 1);
            return false;
        }
        if self.words.is_empty() {
            self.first = word;
        }
        while word < self.first {
            self.words.push_front(0);
            self.first -= 1;
        }
        let (index, bit) = ((word - self.first) as usize, 1 << (number % 64));
        if index >= self.words.len() {
            self.words.resize(index + 1, 0);
        }
        let fresh = self.words[index] & bit == 0;
        self.words[index] |= bit;
        fresh
    }

    pub(crate) fn sweep(&mut self) {
        self.forget_before(self.marks[0] / 64);
        self.marks.rotate_left(1);
        self.marks[SWEEPS - 1] = self.highest;
    }

    #[inline]
    fn forget_before(&mut self, word: u64) {
        if word > self.floor {
            let stale = word.saturating_sub(self.first).min(self.words.len() as u64);
            self.words.drain(..stale as usize);
            self.first += stale;
            self.floor = word;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_number_passes_once_in_any_order_and_across_the_wrap() {
        let (mut copies, mut drops) = (Copies::default(), Drops::default());
        let numbers = [u32::MAX - 1, 5, u32::MAX, 100_000, 0, u32::MAX - 9000];
        assert!(numbers.iter().all(|&n| copies.admit(n, &mut drops)));
        assert!(numbers.iter().all(|&n| !copies.admit(n, &mut drops)));
        assert_eq!(drops, Drops::default());
    }

    #[test]
    fn a_number_too_old_to_judge_is_dropped_and_counted() {
        let (mut copies, mut drops) = (Copies::default(), Drops::default());
        assert!(copies.admit(1000, &mut drops));
        (0..=SWEEPS).for_each(|_| copies.sweep());
        assert!(!copies.admit(10, &mut drops));
        assert_eq!(drops.get(DropReason::Late), 1);
        assert!(copies.admit(3 << 30, &mut drops), "a long way on, not a long way back");
    }
}
