//! `gak perf`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use gak_bench_cluster::perf::{self, Figures, Part, Traffic};
use gak_node::Config;
use gak_probe::Wait;
use serde_json::json;

use crate::cluster::ClusterArgs;
use crate::values;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Args {
    #[command(subcommand)]
    other: Option<Other>,

    #[command(flatten)]
    common: Common,

    /// Publish reliably
    #[arg(long)]
    reliable: bool,

    /// Spread the updates over this many tags, in random order
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=1_000_000))]
    tags: u32,

    /// Call `publish` for each update, in place of batches
    #[arg(long)]
    unbatched: bool,

    /// How receivers wait [default: spin, unless there is only one processor]
    #[arg(long, value_name = "HOW", value_parser = ["spin", "block"])]
    wait: Option<String>,
}

#[derive(clap::Args)]
struct Common {
    #[command(flatten)]
    cluster: ClusterArgs,

    /// How long each measurement lasts, after its warm-up
    #[arg(long, value_name = "S", default_value = "2", value_parser = length)]
    seconds: Duration,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Other {
    /// Compare GAKs by processor time for each delivered update, on a sparse battle
    Cpu(CpuArgs),
    /// Raise the number of entities until the 99th percentile of latency passes 1 ms
    Scale(ScaleArgs),
    #[command(hide = true)]
    Worker { part: String },
}

#[derive(clap::Args)]
struct CpuArgs {
    #[command(flatten)]
    battle: BattleArgs,

    /// Processes
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u16).range(2..=256))]
    hosts: u16,

    /// Entities
    #[arg(long, value_name = "N", default_value_t = 2000, value_parser = value_parser!(u32).range(100..=1_000_000))]
    entities: u32,

    /// Updates a second from each entity; each rate is measured
    #[arg(long, value_name = "N,...", default_value = "1,5,100", value_delimiter = ',')]
    #[arg(value_parser = value_parser!(u32).range(1..=1000))]
    rates: Vec<u32>,

    /// A simulation frame, in milliseconds: each host publishes one batch in each
    #[arg(long, value_name = "MS", default_value_t = 10, value_parser = value_parser!(u16).range(1..=1000))]
    frame_ms: u16,
}

#[derive(clap::Args)]
struct ScaleArgs {
    #[command(flatten)]
    battle: BattleArgs,

    /// Processes
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u16).range(2..=256))]
    hosts: u16,

    /// The entities to begin with; each publishes once a second
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u32).range(1000..=4_000_000))]
    entities: u32,
}

#[derive(clap::Args)]
struct BattleArgs {
    #[command(flatten)]
    common: Common,

    /// The GAKs to compare [default: --gak, or else cover,broadcast,round-robin,unicast]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', conflicts_with = "gak")]
    gaks: Vec<String>,

    /// Network namespaces to run the hosts in, one for each [default: this one]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    netns: Vec<String>,
}

fn length(text: &str) -> Result<Duration, &'static str> {
    let fits = |length: &Duration| (0.05..=600.0).contains(&length.as_secs_f64());
    values::seconds(text).ok().filter(fits).ok_or("expected from 0.05 to 600 seconds")
}

pub(crate) fn run(args: Args) -> Result<()> {
    let gak = std::env::current_exe().context("cannot find the gak binary")?;
    match args.other {
        None => speed(&args, &gak),
        Some(Other::Cpu(args)) => cpu(&args, gak),
        Some(Other::Scale(args)) => scale(&args, gak),
        Some(Other::Worker { part }) => perf::work(Part::named(&part).context("no such part")?),
    }
}

fn speed(args: &Args, gak: &Path) -> Result<()> {
    let mut traffic = Traffic::default();
    (traffic.reliable, traffic.tags, traffic.batched) = (args.reliable, args.tags, !args.unbatched);
    let wait = args.wait.as_ref().map(|how| if how == "spin" { Wait::Spin } else { Wait::Block });
    let config = args.common.cluster.config()?;
    errln!("timing gak, then plain UDP, between two processes");
    let speed =
        perf::speed(&config, traffic, wait, args.common.seconds, |part| worker(gak, None, part))?;
    if args.common.json {
        return outln!("{}", serde_json::to_string(&speed)?);
    }
    let waiting = if speed.wait == Wait::Spin { "spinning" } else { "blocking" };
    let (bytes, fabric, gak) = (speed.update_bytes, &speed.fabric, &speed.gak);
    outln!("{bytes}-byte updates, fabric {fabric}, GAK {gak}, {waiting} receivers\n")?;
    outln!("           updates/s    lost   round trip p50        p99")?;
    for (name, figures) in [("gak", speed.figures), ("plain UDP", speed.plain_udp)] {
        let Figures { updates_per_s, loss, rtt_p50_us, rtt_p99_us, .. } = figures;
        let (millions, lost) = (updates_per_s / 1e6, loss * 100.0);
        outln!("{name:9} {millions:9.2}M {lost:6.1}% {rtt_p50_us:13.2} µs {rtt_p99_us:7.2} µs")?;
    }
    outln!("\ngak delivers {:.1} times as many as plain UDP", speed.times_plain_udp)
}

fn cpu(args: &CpuArgs, gak: PathBuf) -> Result<()> {
    let Common { seconds, json, .. } = args.battle.common;
    let (configs, launch) = (args.battle.configs()?, args.battle.launch(gak, args.hosts)?);
    if !json {
        outln!("rate  GAK              CPU/delivery  cores  deliveries/s  efficiency    lost")?;
    }
    let (tick, mut costs) = (Duration::from_millis(args.frame_ms.into()), Vec::new());
    for &rate in &args.rates {
        for cost in perf::cpu(&configs, args.hosts, args.entities, rate, tick, seconds, &launch)? {
            let row = format!(
                "{rate:4}  {:16} {:9.0} ns {:6.2} {:13.0} {:10.0}% {:6.2}%",
                cost.gak,
                cost.cpu_ns_per_delivery,
                cost.cores,
                cost.deliveries_per_s,
                cost.efficiency * 100.0,
                cost.loss * 100.0,
            );
            if json {
                errln!("{row}")
            } else {
                outln!("{row}")?
            }
            costs.push(cost);
        }
    }
    let (hosts, entities) = (args.hosts, args.entities);
    let report = json!({ "version": 1, "hosts": hosts, "entities": entities, "frame_ms": args.frame_ms, "costs": costs });
    if json { outln!("{report}") } else { Ok(()) }
}

fn scale(args: &ScaleArgs, gak: PathBuf) -> Result<()> {
    let Common { seconds, json, .. } = args.battle.common;
    let launch = args.battle.launch(gak, args.hosts)?;
    let mut scales = Vec::new();
    for config in args.battle.configs()? {
        let scale = perf::scale(&config, args.hosts, args.entities, seconds, &launch, |step| {
            let p99 = step.p99_us.map_or("none delivered".into(), |us| format!("p99 {us:.0} µs"));
            let (entities, lost, stolen) = (step.entities, step.loss * 100.0, step.stolen * 100.0);
            let void = if step.void { ", so it is played again" } else { "" };
            let theft = if stolen < 1.0 {
                String::new()
            } else {
                format!("; the hypervisor took {stolen:.0}% of the time{void}")
            };
            errln!("{entities:9} entities: {p99}, {lost:.2}% lost{theft}");
        })?;
        if !json {
            outln!("{} on {}: {} entities", scale.gak, scale.fabric, scale.entities)?;
        }
        scales.push(scale);
    }
    let report = json!({ "version": 1, "hosts": args.hosts, "scales": scales });
    if json { outln!("{report}") } else { Ok(()) }
}

impl BattleArgs {
    /// The settings for each GAK. A wrong name fails here, before anything is measured.
    fn configs(&self) -> Result<Vec<Config>> {
        let config = self.common.cluster.config()?;
        let names = match &config.gak {
            _ if !self.gaks.is_empty() => self.gaks.clone(),
            Some(name) => vec![name.clone()],
            None => ["cover", "broadcast", "round-robin", "unicast"].map(String::from).into(),
        };
        let registry = config.registry()?;
        let with = |name: String| {
            registry.create(&name)?;
            let mut config = config.clone();
            config.gak = Some(name);
            Ok(config)
        };
        names.into_iter().map(with).collect()
    }

    fn launch(&self, gak: PathBuf, hosts: u16) -> Result<impl Fn(u16) -> Command> {
        let given = self.netns.len();
        ensure!(
            given == 0 || given == usize::from(hosts),
            "--netns names {given} namespaces for {hosts} hosts"
        );
        Ok(move |host| worker(&gak, self.netns.get(usize::from(host)), Part::Host))
    }
}

fn worker(gak: &Path, namespace: Option<&String>, part: Part) -> Command {
    let mut command = Command::new(if namespace.is_some() { Path::new("ip") } else { gak });
    if let Some(namespace) = namespace {
        command.args(["netns", "exec", namespace]).arg(gak);
    }
    command.args(["perf", "worker", part.name()]);
    command
}
