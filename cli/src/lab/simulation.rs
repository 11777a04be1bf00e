//! The flags that describe a simulated cluster.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use gak_bench_cluster::{NetworkKind, Simulation};
use gak_node::Config;
use humantime::parse_duration;

use super::{MethodArgs, one_of};

#[derive(clap::Args, Debug)]
#[command(next_help_heading = "Simulated cluster", about = None, long_about = None)]
pub(crate) struct SimulationArgs {
    /// The kind of fabric, which sets the limits, latencies and costs
    #[arg(long, value_name = "NAME", default_value = "ethernet", value_parser = one_of(NetworkKind::ALL))]
    preset: NetworkKind,

    /// From a send to its arrival, such as 200us [default: the preset's]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    latency: Option<Duration>,

    /// From a join to its first packet [default: the preset's]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    join_latency: Option<Duration>,

    /// Put a WAN of this latency, one way, between every two hosts
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    wan_latency: Option<Duration>,

    /// Subscribe this long before need, and stay as long after, to make up for latency
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    margin: Option<Duration>,

    /// Hold the trace's clock, as replay does, so that no update races a subscription
    #[arg(long)]
    hold: bool,

    /// Delay each reception by up to this much more
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    jitter: Option<Duration>,

    /// The chance that a reception is lost, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value_t = 0.0)]
    loss: f64,

    /// Gather each host's updates for this long, and send them in full packets
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    bundle: Option<Duration>,

    /// The most channels that a host can join
    #[arg(long, value_name = "N")]
    memberships: Option<u16>,

    /// Take the costs from a file that `gak calibrate` wrote
    #[arg(long, value_name = "FILE")]
    costs: Option<PathBuf>,

    /// The traffic that fixed GAKs plan for [default: the trace's own]
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,

    /// The maps that the static GAK follows
    #[arg(long, value_name = "FILE")]
    map: Option<PathBuf>,

    /// The same seed gives the same run
    #[arg(long, value_name = "N")]
    pub(crate) seed: Option<u64>,

    /// A TOML file of the nodes' settings [default: $GAK_CONFIG]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Any other setting, such as replan_interval=5s; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,

    #[command(flatten)]
    method: MethodArgs,

    /// Give planning time in JSON and CSV too, though it differs from run to run
    #[arg(long)]
    pub(crate) timing: bool,
}

impl SimulationArgs {
    pub(crate) fn simulation(&self) -> Simulation {
        let mut simulation = Simulation::default();
        simulation.method = self.method.method();
        simulation.network = self.preset;
        simulation.latency = self.latency;
        simulation.join_latency = self.join_latency;
        simulation.wan_latency = self.wan_latency.unwrap_or_default();
        simulation.margin = self.margin.unwrap_or_default();
        simulation.hold = self.hold;
        simulation.jitter = self.jitter.unwrap_or_default();
        simulation.loss = self.loss;
        simulation.bundle = self.bundle.unwrap_or_default();
        simulation.memberships = self.memberships;
        simulation
    }

    pub(crate) fn config(&self) -> anyhow::Result<Config> {
        let mut config = crate::cluster::load(self.config.as_deref(), &self.settings)?;
        config.seed = self.seed.unwrap_or(config.seed);
        config.profile = self.profile.clone().or(config.profile);
        config.map = self.map.clone().or(config.map);
        if let Some(path) = &self.costs {
            let costs = Config::load(Some(path))?.costs;
            config.costs =
                Some(costs.with_context(|| format!("{} sets no costs", path.display()))?);
        }
        Ok(config)
    }
}
