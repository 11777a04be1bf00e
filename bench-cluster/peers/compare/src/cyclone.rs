//! Cyclone DDS, reliable, measured by its own `ddsperf`, which has no fixed-rate latency test.

use std::process::{Child, Stdio};

use anyhow::{Context, Result};
use gak_probe::{MESSAGE_BYTES, Outcome, Percentiles, Role, machine};
use gak_rig::{INTERFACE, Rig};

use crate::control::Controlled;
use crate::samples::Sample;

pub fn sample(rig: &Rig) -> Result<Sample> {
    let size = MESSAGE_BYTES.to_string();
    let [_, sub] = run(rig, &["pub", "size", &size], &["sub"])?;
    let [ping, _] = run(rig, &["ping", "size", &size], &["pong"])?;
    let (delivered, lost) = (last(&sub, "total")?, last(&sub, "lost")?);
    let (per_s, loss) = (last(&sub, "rate")? * 1e3, lost / (delivered + lost));
    // It prints half of the round trip.
    let (p50_us, p99_us) = (2.0 * last(&ping, "50%")?, 2.0 * last(&ping, "99%")?);
    Ok(Sample {
        floods: vec![Controlled {
            value: Outcome { per_s, loss, ..Outcome::default() },
            control_ns: None,
        }],
        round_trips: vec![Controlled { value: Percentiles { p50_us, p99_us }, control_ns: None }],
        ..Sample::default()
    })
}

/// What the two ends print. They report once a second, and the first second is a warm-up.
fn run(rig: &Rig, near: &[&str], far: &[&str]) -> Result<[String; 2]> {
    let start = |host, role, mode| -> Result<Child> {
        let processors: Vec<_> = machine::processors(role)?.iter().map(usize::to_string).collect();
        let settings = format!(
            "<General><Interfaces><NetworkInterface name='{INTERFACE}'/></Interfaces>\
             <MaxMessageSize>65500B</MaxMessageSize></General>\
             <Internal><SocketReceiveBufferSize min='4MB'/></Internal>"
        );
        let mut command = rig.host(host).command("taskset");
        command.args(["-c", &processors.join(","), "ddsperf", "-D", "2.1"]).args(mode);
        Ok(command.env("CYCLONEDDS_URI", settings).stdout(Stdio::piped()).spawn()?)
    };
    let [near, far] = [start(0, Role::Near, near)?, start(1, Role::Far, far)?]
        .map(|end| end.wait_with_output().map(|end| String::from_utf8_lossy(&end.stdout).into()));
    Ok([near?, far?])
}

/// The number after `key`, in the last line that has one.
fn last(output: &str, key: &str) -> Result<f64> {
    let value = |line: &str| {
        let word = line.split_whitespace().skip_while(|word| *word != key).nth(1)?;
        word.trim_end_matches("us").parse().ok()
    };
    output.lines().rev().find_map(value).with_context(|| format!("ddsperf printed no {key:?}"))
}
