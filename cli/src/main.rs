//! The `gak` command: arguments and printing. The work is done by the libraries.
//!
//! Results go to standard output, and progress and logs to standard error.

#[macro_use]
mod output;

mod cluster;
mod commands;
mod endpoint;
mod lab;
mod remote;
mod signals;
mod values;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

/// Tag-based publish/subscribe for simulation clusters.
#[derive(Parser)]
#[command(name = "gak", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// How much to log on standard error: off, error, warn, info, debug or trace
    #[arg(long, global = true, env = "GAK_LOG", value_name = "LEVEL", default_value = "warn")]
    #[arg(display_order = 1000)]
    log: LevelFilter,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is only ever one")]
enum Command {
    /// Run Paintball through a small cluster on this machine, under several GAKs
    Demo(commands::demo::Args),
    /// Run a trace on a simulated cluster
    Sim(commands::sim::Args),
    /// Simulate GAKs side by side, over numbers of channels, hosts and entities
    Compare(commands::compare::Args),
    /// Judge the LOC and IRLOC groupings by the queues that they cause
    Queueing(commands::queueing::Args),
    /// Run a trace in real time on this machine, with a process for each host
    Replay(commands::replay::Args),
    /// Run a trace in real time across machines, through ssh or Slurm
    BenchCluster(commands::bench_cluster::Args),
    #[command(hide = true)]
    ReplayHost,
    /// Publish each line of standard input on a tag
    Pub(commands::publish::Args),
    /// Print the updates on some tags, one to a line
    Sub(commands::subscribe::Args),
    /// Serve remote controllers, link clusters, and manage their keys
    Agent(commands::agent::Args),
    /// Write the trace of a game of Paintball, or of a file of tracks
    Trace(commands::trace::Args),
    /// Run a gateway beside a DIS simulator
    Dis(commands::dis::Args),
    /// Turn a pcap or pcapng file of DIS traffic into a trace
    DisTrace(commands::dis_trace::Args),
    /// Measure throughput and round trip between two processes, CPU cost, or scale
    Perf(commands::perf::Args),
    /// Check this host and its network, and say how to fix them
    Doctor(commands::doctor::Args),
    /// Measure what sending, receiving and joining cost on this host
    Calibrate(commands::calibrate::Args),
    /// Make the key file of a closed cluster
    Keygen(commands::keygen::Args),
    /// Watch a cluster's hosts, channels, hot tags and efficiency
    Top(commands::top::Args),
    /// Change the GAK of a running cluster
    Swap(commands::swap::Args),
    /// Save a cluster's updates, every tag's unless some are named, in an MCAP file
    Record(commands::record::Args),
    /// Publish a recording again, or turn it into a trace
    Play(commands::play::Args),
    /// Print the settings in force, as a configuration file
    Config(commands::config::Args),
    /// Print a completion script for a shell
    Completions(commands::completions::Args),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(args) => commands::demo::run(args),
            Self::Sim(args) => commands::sim::run(args),
            Self::Compare(args) => commands::compare::run(args),
            Self::Queueing(args) => commands::queueing::run(args),
            Self::Replay(args) => commands::replay::run(args),
            Self::BenchCluster(args) => commands::bench_cluster::run(args),
            Self::ReplayHost => commands::replay::serve(),
            Self::Trace(args) => commands::trace::run(args),
            Self::Pub(args) => commands::publish::run(args),
            Self::Sub(args) => commands::subscribe::run(args),
            Self::Dis(args) => commands::dis::run(args),
            Self::DisTrace(args) => commands::dis_trace::run(args),
            Self::Perf(args) => commands::perf::run(args),
            Self::Doctor(args) => commands::doctor::run(args),
            Self::Agent(args) => commands::agent::run(args),
            Self::Calibrate(args) => commands::calibrate::run(args),
            Self::Keygen(args) => commands::keygen::run(args),
            Self::Top(args) => commands::top::run(args),
            Self::Swap(args) => commands::swap::run(args),
            Self::Record(args) => commands::record::run(args),
            Self::Play(args) => commands::play::run(args),
            Self::Config(args) => commands::config::run(args),
            Self::Completions(args) => commands::completions::run(args),
        }
    }
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    output::log_to_stderr(cli.log);
    match cli.command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => output::report(&error),
    }
}
