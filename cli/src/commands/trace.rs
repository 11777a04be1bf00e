//! `gak trace`: writes the trace of a game of Paintball, or of a track file.

use std::io;
use std::path::PathBuf;

use crate::lab::Output;
use crate::lab::workload::WorkloadArgs;
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to write the trace [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Hosts that share the entities [default: 16]
    #[arg(long, value_name = "N")]
    hosts: Option<u16>,

    /// Entities [default: 2000 in Paintball, or all of the tracks]
    #[arg(long, value_name = "N")]
    entities: Option<u32>,

    /// The same seed plays the same game
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let movement = args.workload.movement(args.seed)?.sized(args.hosts, args.entities);
    let trace = movement.trace(&args.workload.tracing(), args.workload.seconds)?;
    match &args.output {
        Some(path) => Output::open(Some(path))?.write(|file| trace.write(file)),
        None => trace.write(io::stdout().lock()).map_err(output::failed),
    }
}
