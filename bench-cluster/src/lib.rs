//! The laboratory: workloads, the simulated and the physical cluster, and reports.
//!
//! A [`Movement`] or a CSV file gives a [`Trace`]. A [`Simulation`] runs it on virtual time, and a
//! [`Replay`] on real processes; either checks every delivery, and gives an [`Outcome`]. A [`Sweep`]
//! runs many simulations, and its [`Comparison`] becomes CSV, JSON or an HTML report.

mod check;
mod compare;
mod error;
mod metrics;
pub mod perf;
mod replay;
mod report;
mod sim;
mod table;
mod trace;
mod workload;

use std::ops::RangeInclusive;

pub use compare::{Comparison, Run, Sweep, Workload};
pub use error::RunError;
pub use metrics::{
    Breakdown, Bucket, ChannelCounts, ChannelFigures, Counts, Detail, Figures, HostFigures,
    Latency, Method, Outcome, PairCounts, PairFigures, TagFigures,
};
pub use replay::{Machine, Replay, serve_host};
pub use sim::{NetworkKind, ORACLE, Simulated, Simulation};
pub use table::InputError;
pub use trace::{Event, Op, Trace, TraceBuilder};
pub use workload::{
    Behaviour, Cells, Entity, Game, Movement, Paintball, Placement, Playback, Role, Tracer,
    Tracing, TrackFormat, Tracks,
};

fn in_range(name: &str, value: f64, range: RangeInclusive<f64>) -> Result<(), InputError> {
    if range.contains(&value) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    Err(InputError::new(format!("{name} must be from {least} to {most}, not {value}")))
}
