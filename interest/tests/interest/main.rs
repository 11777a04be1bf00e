//! The crate against brute force, and on real nodes.

mod ddm;
mod grids;
mod nodes;
mod working_sets;

use std::time::{Duration, Instant};

use fastrand::Rng;
use gak_node::{Config, Node};

/// Generous, since it only ever bounds a failure.
const DEADLINE: Duration = Duration::from_secs(60);

/// A cluster on loopback that no other test is using.
fn cluster(name: &str) -> Config {
    Config::new(format!("interest-{name}-{}", std::process::id()))
}

fn join<const N: usize>(config: &Config) -> [Node; N] {
    [(); N].map(|()| Node::join(config).unwrap())
}

#[track_caller]
fn until(what: &str, mut done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !done() {
        assert!(began.elapsed() < DEADLINE, "gave up waiting for {what}");
    }
}

/// Uniform between `-limit` and `limit`.
fn within(rng: &mut Rng, limit: f64) -> f64 {
    (rng.f64() * 2.0 - 1.0) * limit
}

/// A vector of the given length, in any direction.
fn heading(rng: &mut Rng, length: f64) -> [f64; 3] {
    let vector = [(); 3].map(|()| within(rng, 1.0));
    let norm = vector.iter().map(|part| part * part).sum::<f64>().sqrt();
    vector.map(|part| part / norm * length)
}

fn plus(a: [f64; 3], b: [f64; 3]) -> [f64; 3] {
    [0, 1, 2].map(|axis| a[axis] + b[axis])
}
