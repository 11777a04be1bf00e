//! `gak calibrate`.

use std::time::Duration;

use gak::Costs;
use serde_json::json;

use crate::cluster::ClusterArgs;
use crate::values::seconds;

#[derive(clap::Args)]
#[command(
    after_help = "The table goes at the end of a configuration file, or to the simulator:\n  \
    gak calibrate --fabric shm > costs.toml\n  \
    gak sim --trace battle.csv --costs costs.toml"
)]
pub(crate) struct Args {
    /// How long to measure for, up to a minute
    #[arg(long, value_name = "TIME", value_parser = seconds, default_value = "2s")]
    duration: Duration,

    /// Print the costs as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    cluster: ClusterArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let duration = humantime::format_duration(args.duration);
    anyhow::ensure!(
        args.duration <= Duration::from_secs(60),
        "--duration is {duration}; the most is 1m"
    );
    let config = args.cluster.config()?;
    errln!("measuring the {} fabric for {duration}", config.fabric);
    let costs = gak_tools::calibrate::measure(&config, args.duration)?;
    if args.json {
        return outln!("{}", json!({ "version": 1, "fabric": config.fabric, "costs": costs }));
    }
    let Costs { send_packet_ns, receive_packet_ns, send_update_ns, receive_update_ns, join_ns } =
        costs;
    outln!(
        "# Processor time on the {} fabric, with 144-byte updates.\n\
         [costs]\n\
         send_packet_ns = {send_packet_ns:.1}\n\
         receive_packet_ns = {receive_packet_ns:.1}\n\
         send_update_ns = {send_update_ns:.1}\n\
         receive_update_ns = {receive_update_ns:.1}\n\
         join_ns = {join_ns:.1}",
        config.fabric
    )
}
