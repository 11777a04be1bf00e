//! Bounds the planner's work when there are too many connections to look at each.

use fastrand::Rng;

use crate::gaks::connections::Connection;

/// About `count` connections that stand for all: the big ones as they are, and a draw of the others.
///
/// The draws are evenly spaced, so a run of like connections keeps its total rate.
pub(super) fn sample(connections: &[Connection], count: usize, rng: &mut Rng) -> Vec<Connection> {
    let stakes: Vec<f64> = connections.iter().map(Connection::gain).collect();
    // The stake at which the big connections, and one draw for each such stake of the rest, make `count`.
    let mut unit = f64::INFINITY;
    for _ in 0..6 {
        let big = stakes.iter().filter(|&&stake| stake > unit).count();
        let rest: f64 = stakes.iter().filter(|&&stake| stake <= unit).sum();
        unit = rest / count.saturating_sub(big).max(1) as f64;
    }
    let mut until_draw = rng.f64() * unit;
    let drawn = connections.iter().zip(stakes).filter_map(|(connection, stake)| {
        if stake > unit {
            return Some(connection.clone());
        }
        until_draw -= stake;
        (until_draw < 0.0).then(|| {
            until_draw += unit;
            Connection { rate: connection.rate * unit / stake, ..connection.clone() }
        })
    });
    drawn.collect()
}
