//! Agents across a slow, lossy link between network namespaces. `.ci/suites/wan.sh` runs these.
//!
//! Each asserts what does not depend on the machine's speed, and prints the times that it measured.
//! `GAK` names the agent's binary, `GAK_SHOW_SECONDS` lengthens the measurements, and
//! `GAK_SHOW_TRACKS` names a track file to play.

mod network;
mod outages;
mod tailoring;
mod world;

use std::time::{Duration, Instant};

/// Generous, since it only ever bounds a failure.
const DEADLINE: Duration = Duration::from_secs(90);

#[track_caller]
fn wait_until(what: &str, mut holds: impl FnMut() -> bool) -> Duration {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
    start.elapsed()
}

fn measuring_time() -> Duration {
    let seconds = std::env::var("GAK_SHOW_SECONDS").map_or(8, |text| text.parse().unwrap());
    Duration::from_secs(seconds)
}
