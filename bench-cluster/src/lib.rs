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

pub use compare::{Comparison, Run, Sweep, Workload};
pub use error::{InputError, RunError};
pub use metrics::{Counts, Detail, Figures, Latency, Method, Outcome};
pub use replay::{Machine, Replay, serve_host};
pub use sim::{NetworkKind, ORACLE, Simulated, Simulation};
pub use trace::{Event, Op, Trace, TraceBuilder};
use workload::Tracer;
pub use workload::{
    Behaviour, Cells, Entity, Game, Movement, Paintball, Placement, Playback, Role, Tracing,
    TrackFormat, Tracks,
};

/// Feeds `bytes` to the reader of a replay's payloads, which must accept only what was made.
#[cfg(any(test, fuzzing))]
pub fn fuzz(bytes: &[u8]) {
    let Ok(mut payloads) = check::Payloads::new(bytes.len()) else { return };
    if let Some((number, time_ns)) = payloads.read(bytes) {
        assert_eq!(payloads.make(number, time_ns), bytes);
    }
}
