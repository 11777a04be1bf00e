//! Remembers which counters have been seen, as the ring of words in RFC 6479 does.

const WORDS: u64 = 16;

/// Admits each counter once, as long as it is within 960 of the highest.
#[derive(Default)]
pub(super) struct Window {
    newest_word: u64,
    words: [u64; WORDS as usize],
}

impl Window {
    #[inline]
    pub(super) fn admit(&mut self, counter: u64) -> bool {
        let (word, bit) = (counter / 64, 1 << (counter % 64));
        if word + WORDS <= self.newest_word {
            return false;
        }
        for passed in self.newest_word + 1..=word.min(self.newest_word + WORDS) {
            self.words[(passed % WORDS) as usize] = 0;
        }
        self.newest_word = self.newest_word.max(word);
        let seen = &mut self.words[(word % WORDS) as usize];
        let fresh = *seen & bit == 0;
        *seen |= bit;
        fresh
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn no_counter_passes_twice_and_every_recent_one_passes_once() {
        let (mut window, mut seen) = (Window::default(), BTreeSet::new());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            let highest: u64 = seen.last().copied().unwrap_or(0);
            let ahead = if random.u8(..) == 0 { 3000 } else { 50 };
            let counter = random.u64(highest.saturating_sub(1200)..highest + ahead);
            if window.admit(counter) {
                assert!(seen.insert(counter), "{counter} passed twice");
            } else {
                assert!(seen.contains(&counter) || counter + 960 < highest, "{counter} is new");
            }
        }
    }
}
