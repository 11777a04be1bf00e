//! How far apart the two ends' processors are, trial by trial.
//!
//! A hypervisor moves a guest's processors several times a second, between sharing a cache and not.
//! That changes a figure more than most contenders differ, so like must be compared with like.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use anyhow::{Result, ensure};
use gak_probe::{Role, machine};
use serde::Serialize;

use crate::samples::median;

const VOLLEYS: u64 = 9;
const VOLLEY_TRIPS: u64 = 200;
/// Controls that differ by less are of one placement.
const LEAST_CONTRAST: f64 = 2.5;

#[derive(Clone, Copy, PartialEq)]
pub enum Placement {
    Near,
    Far,
}

impl Placement {
    pub const BOTH: [Self; 2] = [Self::Near, Self::Far];
}

/// A trial's result, and a cache line's round trip before and after it.
#[derive(Serialize)]
pub struct Controlled<T> {
    #[serde(flatten)]
    pub value: T,
    pub control_ns: Option<[f64; 2]>,
}

impl<T> Controlled<T> {
    pub fn run(trial: impl FnOnce() -> Result<T>) -> Result<Self> {
        let (before, value, after) = (line_round_trip_ns()?, trial()?, line_round_trip_ns()?);
        Ok(Self { value, control_ns: Some([before, after]) })
    }

    /// Nothing, if the processors moved meanwhile.
    pub fn placement(&self, boundary_ns: f64) -> Option<Placement> {
        match self.control_ns?.map(|ns| ns < boundary_ns) {
            [true, true] => Some(Placement::Near),
            [false, false] => Some(Placement::Far),
            _ => None,
        }
    }
}

/// What parts the near controls from the far ones. Infinite on a machine that stays put.
pub fn boundary_ns(mut controls_ns: Vec<f64>) -> f64 {
    controls_ns.sort_by(f64::total_cmp);
    let tenth = |n: usize| controls_ns.get(controls_ns.len() * n / 10).copied();
    match tenth(1).zip(tenth(9)) {
        Some((near, far)) if far > LEAST_CONTRAST * near => (near * far).sqrt(),
        _ => f64::INFINITY,
    }
}

fn line_round_trip_ns() -> Result<f64> {
    #[derive(Default)]
    #[repr(align(128))]
    struct Line(AtomicU64);

    let [near, far] = [Role::Near, Role::Far].map(machine::processors);
    ensure!(near? != far?, "the comparison needs two processors");
    let (out, back) = (Line::default(), Line::default());
    let wait = |line: &Line, trip| while line.0.load(Relaxed) != trip {};
    let volley = |volley: u64| {
        let began_ns = machine::now_ns();
        for trip in volley * VOLLEY_TRIPS + 1..=(volley + 1) * VOLLEY_TRIPS {
            out.0.store(trip, Relaxed);
            wait(&back, trip);
        }
        (machine::now_ns() - began_ns) as f64 / VOLLEY_TRIPS as f64
    };
    // Each end plays its part even unpinned, or the other would wait for ever.
    thread::scope(|scope| {
        scope.spawn(|| {
            let _ = machine::pin(Role::Far);
            for trip in 1..=VOLLEYS * VOLLEY_TRIPS {
                wait(&out, trip);
                back.0.store(trip, Relaxed);
            }
        });
        let near = scope.spawn(|| {
            let _ = machine::pin(Role::Near);
            median((0..VOLLEYS).map(volley)).unwrap_or_default()
        });
        Ok(near.join().expect("an end does not panic"))
    })
}
