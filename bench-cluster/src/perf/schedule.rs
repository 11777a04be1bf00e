//! When the hosts of a battle publish.
//!
//! A battle has its own clock, which starts at zero and stands still while other clusters play.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Shorter than the spells in which a shared machine is fast or slow.
const TURN: Duration = Duration::from_millis(250);
/// Ends each turn, so that the work of its last tick is counted in it.
const REST_NS: u64 = 5_000_000;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Schedule {
    /// On the machine's clock.
    pub(super) start_ns: u64,
    pub(super) tick_ns: u64,
    /// Updates a second from each entity.
    pub(super) rate: u32,
    /// How late this host's ticks are.
    phase_ns: u64,
    /// The end of the warm-up, and of the battle.
    measure_ns: u64,
    end_ns: u64,
    turn_ns: u64,
    rest_ns: u64,
    cluster: u64,
    clusters: u64,
}

/// A stretch that is played without a pause.
pub(super) struct Turn {
    /// On the battle's clock.
    pub(super) played_ns: Range<u64>,
    /// On the machine's clock, with the rest after it.
    pub(super) wall_ns: Range<u64>,
    pub(super) is_measured: bool,
}

impl Schedule {
    pub(super) fn new(
        warm_up: Duration,
        length: Duration,
        tick: Duration,
        rate: u32,
        clusters: usize,
    ) -> Self {
        let tick_ns = tick.as_nanos() as u64;
        let in_ticks = |span: Duration| (span.as_nanos() as u64).next_multiple_of(tick_ns);
        let (measure_ns, end_ns) = (in_ticks(warm_up), in_ticks(warm_up) + in_ticks(length));
        let (turn_ns, rest_ns) = if clusters > 1 { (in_ticks(TURN), REST_NS) } else { (end_ns, 0) };
        let clusters = clusters as u64;
        Self {
            start_ns: 0,
            tick_ns,
            rate,
            phase_ns: 0,
            measure_ns,
            end_ns,
            turn_ns,
            rest_ns,
            cluster: 0,
            clusters,
        }
    }

    /// The schedule of a host in one of the clusters.
    pub(super) fn of(self, cluster: u64, phase_ns: u64) -> Self {
        Self { cluster, phase_ns, ..self }
    }

    /// On the battle's clock, with the warm-up.
    pub(super) fn length(&self) -> Duration {
        Duration::from_nanos(self.end_ns)
    }

    pub(super) fn turns(&self) -> impl Iterator<Item = Turn> {
        let cut = |span: Range<u64>| {
            let end = span.end;
            span.step_by(self.turn_ns as usize)
                .map(move |start| start..end.min(start + self.turn_ns))
        };
        let spans = cut(0..self.measure_ns).chain(cut(self.measure_ns..self.end_ns));
        let mut round_ns = self.start_ns;
        spans.zip(0..).map(move |(played_ns, round)| {
            // The order rotates, or a cluster's heartbeats could always fall in its turn, or never.
            let place = (self.cluster + round) % self.clusters;
            let length_ns = played_ns.end - played_ns.start + self.rest_ns;
            let wall_ns = round_ns + place * length_ns..round_ns + (place + 1) * length_ns;
            round_ns += self.clusters * length_ns;
            Turn { is_measured: played_ns.start >= self.measure_ns, played_ns, wall_ns }
        })
    }

    /// A turn's ticks: on the battle's clock, and when this host is due to play each.
    pub(super) fn ticks(&self, turn: &Turn) -> impl Iterator<Item = (u64, u64)> {
        let step = self.tick_ns as usize;
        turn.played_ns
            .clone()
            .step_by(step)
            .zip((turn.wall_ns.start + self.phase_ns..).step_by(step))
    }

    /// From the first measured turn to the end of the last, on the machine's clock.
    pub(super) fn measured_ns(&self) -> Range<u64> {
        let measured = self.turns().filter(|turn| turn.is_measured).map(|turn| turn.wall_ns);
        measured.reduce(|first, last| first.start..last.end).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cluster_plays_every_tick_and_no_two_play_at_once() {
        let [warm_up, length, tick] = [1500, 700, 40].map(Duration::from_millis);
        for clusters in [1, 3] {
            let schedule = Schedule::new(warm_up, length, tick, 1, clusters);
            let mut spans = Vec::new();
            for host in (0..clusters as u64).map(|cluster| schedule.of(cluster, 39_000_000)) {
                let mut played = Vec::new();
                for turn in host.turns() {
                    for (played_ns, due_ns) in host.ticks(&turn) {
                        assert!(turn.wall_ns.contains(&due_ns));
                        played.push((played_ns / 40_000_000, turn.is_measured));
                    }
                    spans.push(turn.wall_ns);
                }
                assert_eq!(played, (0..38 + 18).map(|n| (n, n >= 38)).collect::<Vec<_>>());
            }
            spans.sort_by_key(|span| span.start);
            assert!(spans.is_sorted_by(|a, b| a.end <= b.start));
        }
    }
}
