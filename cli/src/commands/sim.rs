//! `gak sim`: one trace, under one GAK, on the simulated cluster.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use gak_bench_cluster::{ORACLE, Simulated};

use crate::lab::simulation::SimulationArgs;
use crate::lab::{Output, load_trace, print};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A CSV file of time_us,host,op,tag; - for standard input
    #[arg(long, value_name = "FILE")]
    trace: PathBuf,

    /// How many channels the cluster uses [default: 64]
    #[arg(long, value_name = "K")]
    channels: Option<u16>,

    /// The algorithm that maps tags to channels, or oracle [default: cover]
    #[arg(long, value_name = "NAME")]
    gak: Option<String>,

    /// Run only the first seconds of the trace
    #[arg(long, value_name = "N")]
    seconds: Option<u32>,

    /// Print every figure as JSON
    #[arg(long)]
    json: bool,

    /// Write the traffic as a profile, for --profile
    #[arg(long, value_name = "FILE")]
    export_profile: Option<PathBuf>,

    /// Write the last map, for --map
    #[arg(long, value_name = "FILE")]
    export_map: Option<PathBuf>,

    /// Export a profile and a map for each period of this length, such as 30s
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    phase: Option<Duration>,

    #[command(flatten)]
    cluster: SimulationArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (mut config, mut simulation) = (args.cluster.config()?, args.cluster.simulation());
    config.channels = args.channels.unwrap_or(config.channels);
    config.gak = args.gak.or(config.gak);
    simulation.phase = args.phase;
    let is_oracle = config.gak.as_deref() == Some(ORACLE);
    ensure!(args.export_map.is_none() || !is_oracle, "the oracle has no map to export");
    let trace = load_trace(&args.trace, args.seconds)?;
    let profile_file = Output::open(args.export_profile.as_deref())?;
    let map_file = Output::open(args.export_map.as_deref())?;

    let bar = print::Progress::new("simulating");
    let Simulated { mut outcome, maps, .. } =
        simulation.run(&trace, &config, bar.through(&trace))?;
    drop(bar);

    profile_file.write(|file| file.write_all(trace.profile(args.phase).to_json().as_bytes()))?;
    map_file
        .write(|file| maps.iter().try_for_each(|maps| file.write_all(maps.to_json().as_bytes())))?;
    if outcome.figures.counts.missed > 0 && simulation.loss == 0.0 && !simulation.hold {
        errln!("note: an update is missed if it races a subscription; see --hold and --margin");
    }
    if !args.json {
        return print::outcome(&outcome);
    }
    if !args.cluster.timing {
        outcome.forget_timing();
    }
    print::json(&outcome)
}
