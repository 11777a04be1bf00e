//! Cuts a trace into steps within which no update races a subscription to its tag.
//!
//! Whoever holds the trace's clock starts a step only when the steps that it races are complete:
//! their updates delivered, and their subscriptions live.

use std::ops::Range;

use super::{Op, Subscribers, Trace};

/// A pause this long between updates and subscription changes is room to wait without slipping.
const PAUSE_US: u64 = 10_000;

/// Rows that may run in any order across hosts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    pub(crate) rows: Range<usize>,
    /// Whether a row races one of the step before.
    pub(crate) races_previous: bool,
}

impl Trace {
    /// The whole trace as one step, for a run that never holds the clock.
    pub(crate) fn one_step(&self) -> Vec<Step> {
        vec![Step { rows: 0..self.rows.len(), races_previous: false }]
    }

    /// The steps, in order, none with more than `max_updates` updates.
    pub(crate) fn steps(&self, max_updates: usize) -> Vec<Step> {
        let mut subscribers = Subscribers::new(self);
        // For each tag, one past its latest change and one past its latest update.
        let mut latest = vec![[0; 2]; self.tags.len()];
        let mut steps: Vec<Step> = Vec::new();
        // A turn is where updates give way to changes, or changes to updates.
        let (mut start, mut turn, mut updates) = (0, 0, 0);
        // One past the latest row raced by this step's rows before the turn, and by those after.
        let mut raced = [0; 2];
        for (at, row) in self.rows.iter().enumerate() {
            let (is_update, before) = (row.op == Op::Pub, &self.rows[at.saturating_sub(1)]);
            let turned = is_update != (before.op == Op::Pub);
            if turned {
                (turn, raced) = (at, [raced[0].max(raced[1]), 0]);
            }
            let mut races = 0;
            if subscribers.apply(row) {
                races = latest[row.tag as usize][usize::from(!is_update)];
                latest[row.tag as usize][usize::from(is_update)] = at + 1;
            }
            let mut cut = |start: &mut usize, end, raced| {
                let races_previous = steps.last().is_some_and(|last| raced > last.rows.start);
                steps.push(Step { rows: *start..end, races_previous });
                *start = end;
            };
            // Two rows that race lie on either side of the latest turn, where a wait costs least.
            if races > start || turned && row.time_us - before.time_us >= PAUSE_US {
                cut(&mut start, turn, raced[0]);
                (raced[0], updates) = (0, if is_update { at - turn } else { 0 });
            }
            if is_update && updates == max_updates {
                cut(&mut start, at, raced[0].max(raced[1]));
                (raced, updates) = ([0; 2], 0);
            }
            raced[1] = raced[1].max(races);
            updates += usize::from(is_update);
            if at + 1 == self.rows.len() {
                cut(&mut start, at + 1, raced[0].max(raced[1]));
            }
        }
        steps
    }
}

#[cfg(test)]
mod tests {
    use gak::Tag;

    use super::*;
    use crate::Event;

    #[test]
    fn rows_that_race_are_never_in_steps_that_may_overlap() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut builder, mut time_us, mut op) = (Trace::builder(), 0, Op::Sub);
            for _ in 0..120 {
                time_us += [0, 10, PAUSE_US][rng.usize(..7) / 3];
                if rng.u8(..4) == 0 {
                    op = [Op::Sub, Op::Unsub, Op::Pub, Op::Pub][rng.usize(..4)];
                }
                let (host, tag) = (rng.u64(..3), Tag(rng.u64(..=seed % 30)));
                builder.push(Event { time_us, host, op, tag }).unwrap();
            }
            let (trace, max_updates) = (builder.finish(), rng.usize(1..20));
            let steps = trace.steps(max_updates);
            let mut subscribers = Subscribers::new(&trace);
            let mut placed = Vec::new();
            for (number, step) in steps.iter().enumerate() {
                let rows = &trace.rows[step.rows.clone()];
                assert!(!rows.is_empty());
                assert!(rows.iter().filter(|row| row.op == Op::Pub).count() <= max_updates);
                placed
                    .extend(rows.iter().filter(|row| subscribers.apply(row)).map(|r| (number, r)));
            }
            assert!(steps.iter().flat_map(|step| step.rows.clone()).eq(0..120));
            for (at, (late, b)) in placed.iter().enumerate() {
                for (early, a) in &placed[..at] {
                    if a.tag == b.tag && (a.op == Op::Pub) != (b.op == Op::Pub) {
                        let apart = late - early;
                        assert!(apart > 1 || apart == 1 && steps[*late].races_previous, "{seed}");
                    }
                }
            }
        }
    }
}
