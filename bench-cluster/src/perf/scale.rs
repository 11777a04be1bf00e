//! The most entities that a cluster carries within a bound on latency.

use std::time::Duration;

use anyhow::Result;
use gak_node::Config;
use serde::Serialize;

use super::battle::{Battle, Launch};

const TICK: Duration = Duration::from_millis(1);
const MAX_P99_US: f64 = 1000.0;
/// A lost update is a late one too. This allows for those that race an unsubscription.
const MAX_LOSS: f64 = 0.001;
/// A hypervisor that takes this share of the time puts the 99th percentile past 1 ms unaided.
const SPOILING_THEFT: f64 = 0.01;
/// The most battles of one search that are void for that.
const MAX_VOID: usize = 30;
const ENTITIES: std::ops::RangeInclusive<u32> = 1000..=4_000_000;

/// One battle.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Step {
    /// Its entities, each of which publishes once a second.
    pub entities: u32,
    /// Updates delivered to other hosts each second.
    pub deliveries_per_s: f64,
    /// The median time from when an update was due to its delivery, if any was delivered.
    pub p50_us: Option<f64>,
    /// The 99th percentile.
    pub p99_us: Option<f64>,
    /// The share of deliveries that did not happen.
    pub loss: f64,
    /// Whether the 99th percentile was within 1 ms, with next to nothing lost.
    pub passed: bool,
    /// The share of the processors' time that a hypervisor gave to others.
    pub stolen: f64,
    /// Whether it failed while that was 1% or more, and was played again.
    pub void: bool,
}

/// What [`scale`] found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Scale {
    /// The fabric.
    pub fabric: String,
    /// The GAK.
    pub gak: String,
    /// The most entities that passed, or zero.
    pub entities: u32,
    /// Every battle, in the order played.
    pub steps: Vec<Step>,
}

/// Doubles the entities from `start` until the 99th percentile of latency passes 1 ms, or halves
/// them until it does not. A count passes if two of three battles do, not counting up to 30 that
/// a hypervisor spoils. Each is measured for `length`, and shown to `progress`.
pub fn scale(
    config: &Config,
    hosts: u16,
    start: u32,
    length: Duration,
    launch: Launch<'_>,
    mut progress: impl FnMut(&Step),
) -> Result<Scale> {
    let mut steps = Vec::<Step>::new();
    let mut play = |battle: &Battle, entities| {
        let played = battle.play(std::slice::from_ref(config), 1, launch)?.remove(0);
        let (latency, loss) = (played.latencies.percentiles(), played.loss());
        let timely = latency.is_some_and(|latency| latency.p99_us <= MAX_P99_US);
        let passed = timely && loss <= MAX_LOSS && played.skipped_ticks == 0;
        let voided = steps.iter().filter(|step| step.void).count();
        let step = Step {
            entities,
            deliveries_per_s: played.totals.deliveries as f64 / length.as_secs_f64(),
            p50_us: latency.map(|latency| latency.p50_us),
            p99_us: latency.map(|latency| latency.p99_us),
            loss,
            passed,
            stolen: played.stolen,
            void: !passed && played.stolen >= SPOILING_THEFT && voided < MAX_VOID,
        };
        progress(&step);
        steps.push(step);
        anyhow::Ok(step)
    };
    let entities = search(start, |entities| {
        let battle = Battle::new(hosts, entities, length, TICK)?;
        best_of_three(|| {
            loop {
                let step = play(&battle, entities)?;
                if !step.void {
                    return Ok(step.passed);
                }
            }
        })
    })?;
    let gak = config.gak.as_deref().unwrap_or(gak::DEFAULT_GAK).into();
    Ok(Scale { fabric: config.fabric.to_string(), gak, entities, steps })
}

/// One stall of the machine can fail a battle of any size, so no single one decides.
fn best_of_three(mut passes: impl FnMut() -> Result<bool>) -> Result<bool> {
    let first = passes()?;
    if passes()? == first { Ok(first) } else { passes() }
}

/// The highest count that passes, among `start` times the powers of two.
fn search(start: u32, mut passes: impl FnMut(u32) -> Result<bool>) -> Result<u32> {
    let mut entities = start;
    if passes(entities)? {
        while ENTITIES.contains(&(entities * 2)) && passes(entities * 2)? {
            entities *= 2;
        }
        return Ok(entities);
    }
    while ENTITIES.contains(&(entities / 2)) {
        entities /= 2;
        if passes(entities)? {
            return Ok(entities);
        }
    }
    Ok(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_battles_of_three_decide() {
        for (outcomes, verdict) in [([true, false, false], false), ([false, true, true], true)] {
            let mut outcomes = outcomes.into_iter();
            assert_eq!(best_of_three(|| Ok(outcomes.next().unwrap())).unwrap(), verdict);
        }
    }

    #[test]
    fn the_search_ends_on_the_highest_count_that_passed() {
        for (limit, found) in [(450_000, 400_000), (30_000, 25_000), (10, 0), (!0, 3_200_000)] {
            assert_eq!(search(100_000, |entities| Ok(entities <= limit)).unwrap(), found);
        }
    }
}
