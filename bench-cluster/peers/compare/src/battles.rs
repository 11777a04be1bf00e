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

/// The hosts and entities of each battle that is priced. Every host has at least one unit.
const CPU_BATTLES: [(usize, u32); 2] = [(16, 2000), (MOST_HOSTS, 2400)];
const CPU_ROUNDS: usize = 3;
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
        format!("{} hosts, {} updates/s an entity", self.hosts, self.rate)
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

/// Each row is that of its median round.
pub fn cpu(gak: &Path, rig: &Rig) -> Result<Vec<Cost>> {
    let mut costs = Vec::new();
    for (hosts, entities) in CPU_BATTLES {
        let arguments = ["cpu", "--entities", &entities.to_string()];
        let round = |_| perf::<Vec<Cost>>(gak, &rig.hosts()[..hosts], &arguments, "costs");
        let rounds: Vec<_> = (0..CPU_ROUNDS).map(round).collect::<Result<_>>()?;
        costs.extend((0..rounds[0].len()).map(|row| {
            let mut turns: Vec<_> = rounds.iter().map(|round| &round[row]).collect();
            turns.sort_by(|a, b| a.cpu_ns_per_delivery.total_cmp(&b.cpu_ns_per_delivery));
            Cost { hosts, ..turns[CPU_ROUNDS / 2].clone() }
        }));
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
        .args(["--interface", INTERFACE, "--metrics", "127.0.0.1:0", "--seconds", "1.5", "--json"])
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(output.status.success(), "gak perf {} failed", arguments.join(" "));
    let mut report: Value = serde_json::from_slice(&output.stdout)?;
    serde_json::from_value(report[key].take()).context("gak perf's report has changed")
}
