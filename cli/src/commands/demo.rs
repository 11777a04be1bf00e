//! `gak demo`: one game of Paintball through a real cluster, once for each of several GAKs.

use anyhow::ensure;
use gak::DEFAULT_GAK;
use gak_bench_cluster::{Machine, Movement, Outcome, Paintball, Replay, Tracing};

use crate::cluster::ClusterArgs;
use crate::lab::live::host_command;
use crate::lab::print;

const BASELINES: [&str; 3] = ["broadcast", "round-robin", "unicast"];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Processes in the cluster
    #[arg(long, value_name = "N", default_value_t = 12)]
    hosts: u16,

    /// Entities in the game, each with two updates a second
    #[arg(long, value_name = "N", default_value_t = 1500)]
    entities: u32,

    /// How long each GAK plays
    #[arg(long, value_name = "N", default_value_t = 4)]
    seconds: u32,

    #[command(flatten)]
    cluster: ClusterArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (Args { hosts, entities, seconds, .. }, mut config) = (&args, args.cluster.config()?);
    let mut tracing = Tracing::default();
    tracing.rate = 2;
    let game = Movement::Paintball(Paintball::default()).sized(Some(*hosts), Some(*entities));
    let trace = game.trace(&tracing, Some(*seconds))?;
    let machines = [Machine::local(&host_command(None)?)];
    let chosen = config.gak.clone().unwrap_or(DEFAULT_GAK.into());
    let (hosts, fabric, channels) = (trace.hosts().len(), config.fabric, config.channels);
    outln!("Paintball: {entities} entities on {hosts} processes, {channels} {fabric} channels\n")?;

    let mut outcomes: Vec<Outcome> = Vec::new();
    for gak in [&*chosen].into_iter().chain(BASELINES.into_iter().filter(|gak| *gak != chosen)) {
        config.gak = Some(gak.into());
        let bar = print::Progress::new(format!("playing {seconds} s under {gak}"));
        outcomes.push(Replay::default().run(&trace, &config, &machines, bar.through(&trace))?);
    }
    outcomes.sort_by(|a, b| b.efficiency().total_cmp(&a.efficiency()));
    print::table(&[], outcomes.iter().map(|outcome| (Vec::new(), outcome)))?;
    for outcome in &outcomes {
        ensure!(outcome.is_exact(), "under {}: {}", outcome.gak, print::faults(outcome));
    }
    let deliveries = print::count(outcomes[0].figures.counts.node.deliveries);
    outln!("\nEach GAK made the same {deliveries} deliveries, and each delivery was checked.")?;
    outln!("A false hit is an update that reached a host which had not asked for it.")?;
    outln!("Efficiency is the share of all sends and receptions that a perfect map would need.")?;
    outln!("To try other GAKs, channels and sizes: gak compare --html report.html")
}
