//! A game of Paintball, played in real time by one process for each host.

use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use gak::{Tag, TagSet};
use gak_node::Config;
use gak_probe::{Worker, machine};

use super::host::{Frame, Order, Played};
use super::schedule::Schedule;
use super::{free_ports, in_own_cluster};

use crate::{Op, Paintball, Tracer, Tracing};

/// A sparse battle: the field grows with the entities, so that each has this much of it.
const FIELD_M2_PER_ENTITY: f64 = 8e6;
const UNIT_SIZE: u32 = 50;
/// Long enough for the planner's early maps to be made and adopted.
const WARM_UP: Duration = Duration::from_millis(1500);
const GRACE: Duration = Duration::from_secs(60);

/// Makes the command that starts a host, given the host's number.
pub type Launch<'a> = &'a dyn Fn(u16) -> Command;

/// What each host does, second by second.
pub(super) struct Battle {
    scripts: Vec<Vec<Frame>>,
    length: Duration,
    tick: Duration,
}

impl Battle {
    /// Plays the game out beforehand, so that the hosts spend their time on gak alone.
    pub(super) fn new(hosts: u16, entities: u32, length: Duration, tick: Duration) -> Result<Self> {
        ensure!(hosts >= 2, "a battle needs at least 2 hosts, not {hosts}");
        let side_m = (f64::from(entities) * FIELD_M2_PER_ENTITY).sqrt();
        let rules =
            Paintball { hosts, entities, side_m, unit_size: UNIT_SIZE, ..Paintball::default() };
        let seconds =
            Schedule::new(WARM_UP, length, tick, 1, 1).length().as_secs_f64().ceil() as usize;
        let (mut game, mut tracer) = (rules.start()?, Tracer::new(&Tracing::default())?);
        for _ in 0..seconds {
            tracer.frame(game.entities())?;
            game.step(Duration::from_secs(1));
        }

        let mut rows = vec![vec![[const { Vec::<Tag>::new() }; 3]; seconds]; hosts.into()];
        for event in tracer.finish().events() {
            let [joined, left, published] =
                &mut rows[event.host as usize][(event.time_us / 1_000_000) as usize];
            match event.op {
                Op::Sub => joined.push(event.tag),
                Op::Unsub => left.push(event.tag),
                Op::Pub => published.push(event.tag),
            }
        }
        let mut rng = fastrand::Rng::with_seed(1);
        let mut frame = |[joined, left, mut published]: [Vec<Tag>; 3]| {
            // Entities update out of step with their neighbours, as under dead reckoning.
            rng.shuffle(&mut published);
            let publish = published.into_iter().map(|tag| tag.0).collect();
            Frame { subscribe: ranges(joined), unsubscribe: ranges(left), publish }
        };
        let scripts = rows.into_iter().map(|host| host.into_iter().map(&mut frame).collect());
        Ok(Self { scripts: scripts.collect(), length, tick })
    }

    /// Has each entity publish `rate` updates a second, which its host sends every tick, and
    /// returns the sum of what the hosts saw after the warm-up.
    ///
    /// There is a cluster for each of `configs`. They take short turns, so that a change in the
    /// machine's speed falls on all alike.
    pub(super) fn play(
        &self,
        configs: &[Config],
        rate: u32,
        launch: Launch<'_>,
    ) -> Result<Vec<Played>> {
        let hosts = self.scripts.len();
        let mut crew = Crew(Vec::new());
        for config in configs {
            let mut config = in_own_cluster(config);
            config.echo = false; // A simulator knows its own entities.
            for (host, frames) in (0..).zip(&self.scripts) {
                if !crew.0.is_empty() {
                    free_ports(&mut config);
                }
                let mut worker = Worker::spawn(&mut launch(host))?;
                worker.order(&Order { config: config.to_toml(), hosts, frames: frames.into() })?;
                crew.0.push(worker);
            }
        }
        crew.0.iter_mut().try_for_each(|worker| worker.answer::<()>(GRACE))?;

        let mut schedule = Schedule::new(WARM_UP, self.length, self.tick, rate, configs.len());
        schedule.start_ns = machine::now_ns() + 20_000_000;
        for (cluster, workers) in (0..).zip(crew.0.chunks_mut(hosts)) {
            for (host, worker) in (0..).zip(workers) {
                // Real hosts do not tick together.
                worker.order(&schedule.of(cluster, schedule.tick_ns * host / hosts as u64))?;
            }
        }
        let measured_ns = schedule.measured_ns();
        machine::sleep_until(measured_ns.start);
        let theft = machine::Theft::begin();
        machine::sleep_until(measured_ns.end);
        let stolen = theft.share();

        let sum = |workers: &mut [Worker]| {
            let mut sum = Played::default();
            sum.stolen = stolen;
            for worker in workers {
                sum.add(&worker.answer(GRACE)?);
            }
            Ok(sum)
        };
        crew.0.chunks_mut(hosts).map(sum).collect()
    }
}

fn ranges(tags: Vec<Tag>) -> Vec<(u64, u64)> {
    TagSet::from_iter(tags).ranges().map(|range| (range.start().0, range.end().0)).collect()
}

/// Workers that wind up together.
struct Crew(Vec<Worker>);

impl Drop for Crew {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(Worker::dismiss);
    }
}
