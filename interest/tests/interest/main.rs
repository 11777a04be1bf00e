//! The crate against brute force, and on real nodes.

mod grids;
mod working_sets;

use fastrand::Rng;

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
