//! The laboratory: workloads, the simulated and the physical cluster, and reports.
//!
//! A [`Movement`] or a CSV file gives a [`Trace`].

mod table;
mod trace;
mod workload;

use std::ops::RangeInclusive;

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
