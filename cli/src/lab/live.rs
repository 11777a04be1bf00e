//! What `gak replay` and `gak bench-cluster` share: all but where the hosts run.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use gak_bench_cluster::{Comparison, Detail, Machine, Replay};

use super::{MethodArgs, Output, load_trace, print, title_of};
use crate::cluster::ClusterArgs;

#[derive(clap::Args, Debug)]
#[command(about = None, long_about = None)]
pub(crate) struct LiveArgs {
    /// A CSV file of time_us,host,op,tag; - for standard input
    #[arg(long, value_name = "FILE")]
    trace: PathBuf,

    /// Run only the first seconds of the trace
    #[arg(long, value_name = "N")]
    seconds: Option<u32>,

    /// Play the trace this many times faster; the nodes' timers keep to real time
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0)]
    speed: f64,

    /// Never hold the trace's clock, so that a host which falls behind misses updates
    #[arg(long)]
    no_hold: bool,

    /// Fail unless every delivery is made, once
    #[arg(long)]
    exact: bool,

    /// Print every figure as JSON
    #[arg(long)]
    json: bool,

    /// Write a report as one HTML file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    #[command(flatten)]
    cluster: ClusterArgs,

    #[command(flatten)]
    method: MethodArgs,
}

impl LiveArgs {
    pub(crate) fn run(&self, machines: &[Machine]) -> anyhow::Result<()> {
        let config = self.cluster.config()?;
        let trace = load_trace(&self.trace, self.seconds)?;
        let html = Output::open(self.html.as_deref())?;
        let mut replay = Replay::default();
        (replay.method, replay.speed, replay.hold) =
            (self.method.method(), self.speed, !self.no_hold);
        if self.html.is_some() {
            replay.method.detail = replay.method.detail.max(Detail::Run);
        }
        let bar = print::Progress::new("replaying");
        let outcome = replay.run(&trace, &config, machines, bar.through(&trace))?;
        drop(bar);

        html.write(|file| {
            let report = Comparison::from(outcome.clone()).to_html(&title_of(&self.trace));
            file.write_all(report.as_bytes())
        })?;
        if self.json { print::json(&outcome) } else { print::outcome(&outcome) }?;
        ensure!(outcome.is_exact() || !self.exact, "{}", print::faults(&outcome));
        if !outcome.is_exact() {
            errln!("warning: {}", print::faults(&outcome));
        }
        Ok(())
    }
}

/// The command that runs one host: `program`, or else this one, logging as this process does.
pub(crate) fn host_command(program: Option<PathBuf>) -> anyhow::Result<[OsString; 3]> {
    let program =
        program.map_or_else(std::env::current_exe, Ok).context("cannot find gak itself")?;
    let log = format!("--log={}", tracing::level_filters::LevelFilter::current());
    Ok([program.into(), "replay-host".into(), log.into()])
}
