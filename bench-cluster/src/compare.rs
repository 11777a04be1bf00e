//! Sweeps: one workload under several GAKs, and numbers of channels, hosts and entities.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use std::{borrow::Cow, thread};

use gak::GakError;
use gak_node::Config;
use parking_lot::Mutex;
use serde::Serialize;

use crate::error::in_range;
use crate::metrics::FORMAT_VERSION;
use crate::report::{Closeup, Scene};
use crate::{Detail, InputError, Movement, ORACLE, Outcome, RunError, Simulation, Trace, Tracing};

const MAX_RUNS: f64 = 10_000.0;

/// What a sweep runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Workload {
    /// A trace. If its tags are cells, numbered row by row, the second field is the length of a
    /// row, which lets the report draw them.
    Trace(Trace, Option<u64>),
    /// Entities, how they are traced, and for how many seconds.
    Movement(Movement, Tracing, Option<u32>),
}

/// The values to try. Every combination is simulated.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Sweep {
    /// GAKs, by name. [`ORACLE`] is one.
    pub gaks: Vec<String>,
    /// Numbers of channels.
    pub channels: Vec<u16>,
    /// Numbers of hosts. Empty: the workload's own.
    pub hosts: Vec<u16>,
    /// Numbers of entities. Empty: the workload's own.
    pub entities: Vec<u32>,
    /// The network.
    pub simulation: Simulation,
    /// Simulations to run at once. Zero: one for each core.
    pub jobs: usize,
    /// Whether to keep what the HTML report shows of the runs in the middle of the sweep.
    pub closeups: bool,
}

/// One run of a sweep.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Run {
    /// Entities, if the workload has any.
    pub entities: Option<u32>,
    /// Its figures.
    #[serde(flatten)]
    pub outcome: Outcome,
    /// The outcome has fewer, when there are not enough entities to go round.
    #[serde(skip)]
    pub(crate) hosts_offered: usize,
    #[serde(skip)]
    pub(crate) closeup: Option<Closeup>,
}

/// Runs side by side.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    version: u32,
    /// The runs, ordered by hosts, entities, channels and GAK.
    pub runs: Vec<Run>,
    #[serde(skip)]
    pub(crate) scene: Option<Scene>,
}

impl Sweep {
    /// How many simulations it takes.
    pub fn runs(&self) -> usize {
        let lengths = [self.gaks.len(), self.channels.len(), self.hosts.len().max(1)];
        lengths.into_iter().fold(self.entities.len().max(1), usize::saturating_mul)
    }

    /// Runs everything, and tells `progress` of each fraction of a run that has been simulated.
    pub fn run(
        &self,
        workload: &Workload,
        config: &Config,
        progress: impl Fn(f64) + Sync,
    ) -> Result<Comparison, RunError> {
        self.check(workload, config)?;
        let (hosts, entities) = (or_own(&self.hosts), or_own(&self.entities));
        let middle = (hosts[hosts.len() / 2], entities[entities.len() / 2]);
        let mut comparison = Comparison { version: FORMAT_VERSION, runs: Vec::new(), scene: None };
        for size in hosts.iter().flat_map(|hosts| entities.iter().map(|count| (*hosts, *count))) {
            let mut scene = (self.closeups && size == middle).then(Scene::default);
            let (trace, size) = workload.trace(size, scene.as_mut())?;
            let mut runs = self.run_trace(&trace, config, scene.as_ref(), &progress)?;
            runs.iter_mut().for_each(|run| (run.hosts_offered, run.entities) = size);
            comparison.runs.append(&mut runs);
            comparison.scene = scene.or(comparison.scene);
        }
        Ok(comparison)
    }

    /// Finds a mistake before any time is spent.
    fn check(&self, workload: &Workload, config: &Config) -> Result<(), RunError> {
        in_range("the number of runs", self.runs() as f64, 1.0..=MAX_RUNS)?;
        match workload {
            Workload::Trace(..) if self.hosts.len() + self.entities.len() > 0 => {
                let cause =
                    "a trace fixes its hosts and entities; sweep them with Paintball or tracks";
                return Err(InputError::new(cause).into());
            }
            Workload::Trace(..) => {}
            Workload::Movement(movement, ..) => {
                let hosts = self.hosts.iter().map(|hosts| (Some(*hosts), None));
                for (hosts, entities) in hosts.chain(self.entities.iter().map(|n| (None, Some(*n))))
                {
                    movement.clone().sized(hosts, entities).check()?;
                }
            }
        }
        let (registry, mut config) = (config.registry()?, config.clone());
        for name in self.gaks.iter().filter(|name| *name != ORACLE) {
            match registry.create(name) {
                Ok(_) | Err(GakError::NeedsProfile(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        for channels in &self.channels {
            config.channels = *channels;
            config.validate()?;
        }
        Ok(())
    }

    fn run_trace(
        &self,
        trace: &Trace,
        config: &Config,
        scene: Option<&Scene>,
        progress: &(impl Fn(f64) + Sync),
    ) -> Result<Vec<Run>, RunError> {
        let usual = Some(config.channels).filter(|usual| self.channels.contains(usual));
        let middle = usual.unwrap_or(self.channels[self.channels.len() / 2]);
        let count = self.channels.len() * self.gaks.len();
        let (next, done) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
        let work = || {
            while let Some(job) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|n| *n < count)
            {
                let mut config = config.clone();
                config.channels = self.channels[job / self.gaks.len()];
                config.gak = Some(self.gaks[job % self.gaks.len()].clone());
                let scene = scene.filter(|_| config.channels == middle);
                let run = self.run_one(trace, &config, scene, progress);
                if run.is_err() {
                    next.store(count, Ordering::Relaxed);
                }
                done.lock().push((job, run));
            }
        };
        let cores = || thread::available_parallelism().map_or(1, usize::from);
        let threads = if self.jobs == 0 { cores() } else { self.jobs }.min(count);
        thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
        let mut done = done.into_inner();
        done.sort_by_key(|(job, _)| *job);
        done.into_iter().map(|(_, run)| run).collect()
    }

    fn run_one(
        &self,
        trace: &Trace,
        config: &Config,
        scene: Option<&Scene>,
        progress: &impl Fn(f64),
    ) -> Result<Run, RunError> {
        let scene = scene.filter(|_| config.gak.as_deref() != Some(ORACLE));
        let mut simulation = self.simulation.clone();
        if scene.is_some() {
            simulation.method.detail = simulation.method.detail.max(Detail::Run);
        }
        let (mut watch, mut told) = (scene.map(|scene| scene.watch(trace)), 0.0);
        let mut reached = |time: Duration| {
            let part = time.div_duration_f64(trace.duration()).min(1.0);
            progress(part - std::mem::replace(&mut told, part));
        };
        let mut outcome =
            simulation.run_watched(trace, config, watch.as_mut(), &mut reached)?.outcome;
        reached(Duration::MAX);
        let closeup = Closeup::of(&outcome, scene.zip(watch).map(|(s, w)| s.overlay(trace, &w)));
        if self.simulation.method.detail == Detail::None {
            outcome.breakdown = None;
        }
        let closeup = closeup.filter(|_| scene.is_some());
        Ok(Run { entities: None, hosts_offered: outcome.hosts, outcome, closeup })
    }
}

fn or_own<T: Copy>(values: &[T]) -> Vec<Option<T>> {
    if values.is_empty() { vec![None] } else { values.iter().copied().map(Some).collect() }
}

/// Hosts, and entities if there are any.
type Size = (usize, Option<u32>);

impl Workload {
    fn trace(
        &self,
        (hosts, entities): (Option<u16>, Option<u32>),
        mut scene: Option<&mut Scene>,
    ) -> Result<(Cow<'_, Trace>, Size), InputError> {
        match self {
            Self::Trace(trace, row_length) => {
                if let Some((scene, row_length)) = scene.zip(*row_length) {
                    scene.add_cells(trace, row_length);
                }
                Ok((Cow::Borrowed(trace), (trace.hosts().len(), None)))
            }
            Self::Movement(movement, tracing, seconds) => {
                let movement = movement.clone().sized(hosts, entities);
                let (hosts, entities) = movement.size();
                let trace = movement.watch(tracing, *seconds, |tracer, present| {
                    if let Some(scene) = &mut scene {
                        scene.add_entities(present, entities, |entity| tracer.tag(entity));
                    }
                })?;
                Ok((Cow::Owned(trace), (hosts.into(), Some(entities))))
            }
        }
    }
}

/// A comparison of one, so that a single run can have a report.
impl From<Outcome> for Comparison {
    fn from(outcome: Outcome) -> Self {
        let (hosts_offered, closeup) = (outcome.hosts, Closeup::of(&outcome, None));
        let runs = vec![Run { entities: None, outcome, hosts_offered, closeup }];
        Self { version: FORMAT_VERSION, runs, scene: None }
    }
}

/// A column of the CSV: its heading, and its value for a run.
type Column = (&'static str, fn(&Run) -> String);

macro_rules! columns {
    ($run:ident, $($($name:ident),+ in $place:expr;)+) => {
        &[$($((stringify!($name), |$run| $place.$name.to_string()),)+)+]
    };
}

const COLUMNS: &[&[Column]] = &[
    columns!(run, gak, channels, hosts in run.outcome;),
    &[
        ("entities", |run| run.entities.map(|count| count.to_string()).unwrap_or_default()),
        ("efficiency", |run| format!("{:.6}", run.outcome.efficiency())),
    ],
    columns!(run,
        updates, sends, receptions, deliveries, false_hits in run.outcome.figures.counts.node;
        missed, duplicates, unexpected, corrupt in run.outcome.figures.counts;
        control_sends, control_receptions, data_packets_sent, data_packets_received, gak_messages,
            joins, leaves, maps, oracle_accesses, planning_ns in run.outcome.figures.counts.node;
        system_traffic in run.outcome.figures;
        modelled_cpu_ns in run.outcome.figures.counts;
        slip_s in run.outcome;
    ),
];

impl Comparison {
    /// Writes each run's totals as a row of CSV.
    pub fn write_csv(&self, mut out: impl Write) -> io::Result<()> {
        let mut csv = csv::Writer::from_writer(Vec::new());
        let columns = COLUMNS.iter().copied().flatten();
        csv.write_record(columns.clone().map(|(heading, _)| heading))?;
        for run in &self.runs {
            csv.write_record(columns.clone().map(|(_, value)| value(run)))?;
        }
        csv.flush()?;
        out.write_all(csv.get_ref())
    }
}
