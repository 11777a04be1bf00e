//! `gak replay`: a trace in real time, with a process on this machine for each host.

use std::io::{self, BufReader};

use gak_bench_cluster::{Machine, serve_host};

use crate::lab::live::{LiveArgs, host_command};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    live: LiveArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    args.live.run(&[Machine::local(&host_command(None)?)])
}

/// One of those processes.
pub(crate) fn serve() -> anyhow::Result<()> {
    if !serve_host(BufReader::new(io::stdin()), io::stdout()) {
        // The coordinator prints the cause, once, however many hosts share it.
        std::process::exit(1);
    }
    Ok(())
}
