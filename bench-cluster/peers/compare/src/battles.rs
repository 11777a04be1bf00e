//! The measurements that concern gak alone.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gak_probe::{Load, Outcome, Wait};
use gak_rig::{Host, INTERFACE, Rig};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::contenders::{self, Medium};

/// The battles that are priced. Every host has at least one unit. The larger has longer frames,
/// since `broadcast` would otherwise fill two cores, which would cap its cost.
const CPU_BATTLES: [(usize, &str); 2] = [
    (16, "--entities 2000 --frame-ms 10 --rates 1,5,100"),
    (MOST_HOSTS, "--entities 2400 --frame-ms 50 --rates 1,20"),
];
pub const MOST_HOSTS: usize = 48;
const SCALE_HOSTS: usize = 4;

/// A row of `gak perf cpu --json`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Cost {
    #[serde(default)]
    pub hosts: usize,
    pub gak: String,
    pub rate: u32,
    pub cpu_ns_per_delivery: f64,
    pub cores: f64,
    pub packets_per_delivery: f64,
    pub efficiency: f64,
    pub loss: f64,
}

impl Cost {
    /// Whether two rows differ only in their GAK.
    pub fn same_battle(a: &Self, b: &Self) -> bool {
        (a.hosts, a.rate) == (b.hosts, b.rate)
    }

    pub fn battle(&self) -> String {
        format!("{} hosts at {} Hz", self.hosts, self.rate)
    }
}

/// A row of `gak perf scale --json`.
#[derive(Serialize, Deserialize)]
pub struct Scale {
    pub fabric: String,
    pub gak: String,
    pub entities: u32,
    pub steps: Vec<Value>,
}

/// One paced load, under the default GAK and under one that never plans.
#[derive(Serialize)]
pub struct Replanning {
    pub planning: Outcome,
    pub fixed: Outcome,
}

impl Replanning {
    pub const RATE: u64 = 50_000;
    pub const LENGTH: Duration = Duration::from_secs(4);
    /// How many replans fall due in that time, at gak's default interval.
    pub const DUE: f64 = 2.0;
}

pub fn replanning(gak: &Path, rig: &Rig) -> Result<Replanning> {
    let run = |settings| {
        let program = contenders::gak(gak, settings, json!({ "tags": 100_000 }));
        let mut pair = program.pair(rig, Medium::Network, Wait::Block)?;
        pair.run(Load::Paced(Replanning::RATE), Replanning::LENGTH)
    };
    Ok(Replanning { planning: run("")?, fixed: run("gak = 'unicast'")? })
}

pub fn cpu(gak: &Path, rig: &Rig) -> Result<Vec<Cost>> {
    let mut costs = Vec::new();
    for (hosts, flags) in CPU_BATTLES {
        let arguments: Vec<_> =
            ["cpu", "--seconds", "5"].into_iter().chain(flags.split(' ')).collect();
        let rows: Vec<Cost> = perf(gak, &rig.hosts()[..hosts], &arguments, "costs")?;
        costs.extend(rows.into_iter().map(|cost| Cost { hosts, ..cost }));
    }
    Ok(costs)
}

pub fn scale(gak: &Path, rig: &Rig) -> Result<Vec<Scale>> {
    let mut scales = Vec::new();
    for fabric in ["multicast", "shm"] {
        let arguments = ["scale", "--fabric", fabric, "--gaks", "cover,broadcast,unicast"];
        scales.append(&mut perf(gak, &rig.hosts()[..SCALE_HOSTS], &arguments, "scales")?);
    }
    Ok(scales)
}

/// Runs `gak perf` with a process on each host, and returns one part of its report.
fn perf<T: DeserializeOwned>(
    gak: &Path,
    hosts: &[Host],
    arguments: &[&str],
    key: &str,
) -> Result<T> {
    let namespaces: Vec<_> = hosts.iter().map(Host::namespace).collect();
    let output = (hosts[0].command(gak).arg("perf").args(arguments))
        .args(["--hosts", &hosts.len().to_string(), "--netns", &namespaces.join(",")])
        .args(["--interface", INTERFACE, "--metrics", "127.0.0.1:0", "--json"])
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(output.status.success(), "gak perf {} failed", arguments.join(" "));
    let mut report: Value = serde_json::from_slice(&output.stdout)?;
    serde_json::from_value(report[key].take()).context("gak perf's report has changed")
}
