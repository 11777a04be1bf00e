//! Updates counted by tag.
//!
//! With speculative store bypass off, as in many virtual machines, every load waits until all
//! earlier stores know their addresses. A count kept beside its tag would make each update wait
//! for the last one's cache miss. So updates are logged in order, and added up in bulk.

const LOG_LEN: usize = 256;

/// Stands for one tag's count.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Counter(u32);

#[derive(Debug, Default)]
pub(crate) struct Demand {
    counts: Vec<u32>,
    log: Vec<Counter>,
}

impl Demand {
    pub(crate) fn counter(&mut self) -> Counter {
        self.counts.push(0);
        Counter(self.counts.len() as u32 - 1)
    }

    #[inline]
    pub(crate) fn note(&mut self, counter: Counter) {
        self.log.push(counter);
        if self.log.len() == LOG_LEN {
            self.add_up();
        }
    }

    /// The updates noted since the last call.
    pub(crate) fn take(&mut self, counter: Counter) -> u32 {
        if !self.log.is_empty() {
            self.add_up();
        }
        std::mem::take(&mut self.counts[counter.0 as usize])
    }

    fn add_up(&mut self) {
        for Counter(index) in self.log.drain(..) {
            let count = &mut self.counts[index as usize];
            *count = count.saturating_add(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_include_what_is_still_in_the_log_and_start_again_once_taken() {
        let mut demand = Demand::default();
        let (busy, quiet) = (demand.counter(), demand.counter());
        (0..LOG_LEN + 3).for_each(|_| demand.note(busy));
        demand.note(quiet);
        assert_eq!([busy, quiet, busy].map(|c| demand.take(c)), [LOG_LEN as u32 + 3, 1, 0]);
    }
}
