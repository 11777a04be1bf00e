//! Plays a trace's rows into a simulated cluster.

use std::time::Duration;

use gak::MapFile;
use gak_channels::Time;

use super::Simulation;
use super::cluster::Cluster;
use crate::metrics::Tally;
use crate::trace::{Row, Updates};
use crate::{Op, RunError, Trace};

/// The most phases that a map file is given.
const MAX_PHASES: u64 = 1000;

/// Returns the slip and the maps.
pub(super) fn run(
    simulation: &Simulation,
    trace: &Trace,
    cluster: Cluster<'_>,
    tally: &mut Tally<'_>,
    progress: &mut dyn FnMut(Duration),
) -> Result<(Duration, Option<MapFile>), RunError> {
    let margin_us = simulation.margin.as_micros() as u64;
    let early = (margin_us > 0).then(|| trace.over_subscribing(margin_us));
    let acted = early.as_ref().unwrap_or(trace);
    let steps = if simulation.hold { acted.steps(usize::MAX) } else { acted.one_step() };
    let shortest_us = trace.duration().as_micros() as u64 / MAX_PHASES;
    let mut player = Player {
        origin: cluster.now(),
        cluster,
        tally,
        progress,
        updates: Updates::new(trace),
        published: 0,
        margin_us,
        slip: Duration::ZERO,
        bucket: 0,
        phase_us: simulation.phase.map(|phase| shortest_us.max(phase.as_micros() as u64)),
        maps: None,
        phase: 0,
    };
    for step in steps {
        let rows = &acted.rows[step.rows];
        if simulation.hold {
            player.cluster.land()?;
            player.cluster.await_live()?;
        }
        for (at, row) in rows.iter().enumerate() {
            // Changes at one instant gather until something else happens.
            if row.op == Op::Pub || at == 0 || rows[at - 1].time_us < row.time_us {
                player.reach(row.time_us);
            }
            player.play(row, acted.tag(row))?;
        }
    }
    player.finish()
}

struct Player<'a, 'b, 'c> {
    cluster: Cluster<'b>,
    tally: &'a mut Tally<'c>,
    progress: &'a mut dyn FnMut(Duration),
    /// The trace as written, which says who must get each update whatever the hosts do.
    updates: Updates<'a>,
    published: u32,
    origin: Time,
    /// How much later than written the updates are played.
    margin_us: u64,
    slip: Duration,
    bucket: usize,
    phase_us: Option<u64>,
    phase: u64,
    maps: Option<MapFile>,
}

impl Player<'_, '_, '_> {
    /// Runs the cluster up to a row's time, closing buckets and phases on the way.
    fn reach(&mut self, time_us: u64) {
        loop {
            let end_us = (self.bucket as u64 + 1) * self.tally.bucket_us() + self.margin_us;
            if end_us > time_us {
                break;
            }
            // What happens at the very end belongs to the next bucket.
            self.cluster.run_until(Time(self.time_of(end_us).0 - 1));
            self.close_bucket();
        }
        let due = self.time_of(time_us);
        self.slip += self.cluster.now() - due;
        self.cluster.run_until(due);
        let phase =
            self.phase_us.map_or(0, |span_us| time_us.saturating_sub(self.margin_us) / span_us);
        if phase > self.phase {
            self.close_phase();
            self.phase = phase;
        }
    }

    fn time_of(&self, time_us: u64) -> Time {
        self.origin + self.slip + Duration::from_micros(time_us)
    }

    fn play(&mut self, row: &Row, tag: gak::Tag) -> Result<(), RunError> {
        if row.op != Op::Pub {
            self.cluster.change(row.host, row.op, tag);
        } else if let Some((written, wanting)) = self.updates.next() {
            self.cluster.publish((self.published, written.time_us), row.host, tag, wanting)?;
            self.published += 1;
        }
        Ok(())
    }

    fn close_bucket(&mut self) {
        for (host, sample) in self.cluster.samples() {
            self.tally.add(self.bucket, host, &sample);
        }
        self.bucket += 1;
        (self.progress)(Duration::from_micros(self.bucket as u64 * self.tally.bucket_us()));
    }

    fn close_phase(&mut self) {
        let start = Duration::from_micros(self.phase * self.phase_us.unwrap_or_default());
        let map = self.cluster.map();
        self.maps = Some(match self.maps.take() {
            Some(maps) => maps.with_phase(start, map),
            None => MapFile::new(map),
        });
    }

    fn finish(mut self) -> Result<(Duration, Option<MapFile>), RunError> {
        self.cluster.run_until(self.cluster.now());
        self.cluster.land()?;
        while self.bucket < self.tally.buckets() {
            self.close_bucket();
        }
        self.close_phase();
        self.cluster.owed().for_each(|(host, update)| self.tally.miss(host, update));
        Ok((self.slip, self.maps))
    }
}
