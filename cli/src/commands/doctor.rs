//! `gak doctor`.

use std::time::Duration;

use anyhow::ensure;
use gak_tools::doctor::{self, Options, Verdict};
use serde_json::json;

use crate::cluster::ClusterArgs;
use crate::values::seconds;

#[derive(clap::Args)]
#[command(after_help = "To test the path between two hosts, run on both at once:\n  \
    gak doctor --interface eth0 --peer OTHER --wait 30")]
pub(crate) struct Args {
    /// How long to listen for other hosts and for the IGMP querier [default: 3s]
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    wait: Option<Duration>,

    /// How often the network's querier should ask [default: 125s]
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    query_interval: Option<Duration>,

    /// The UDP port on which doctors talk to each other
    #[arg(long, value_name = "PORT", default_value_t = Options::default().port)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    probe_port: u16,

    /// Print the findings as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    cluster: ClusterArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let mut options = Options::default();
    options.wait = args.wait.unwrap_or(options.wait);
    options.query_interval = args.query_interval.unwrap_or(options.query_interval);
    options.port = args.probe_port;
    let config = args.cluster.config()?;
    errln!("listening for about {}", humantime::format_duration(options.wait));
    let findings = doctor::examine(&config, &options)?;
    if args.json {
        outln!("{}", json!({ "version": 1, "findings": findings }))?;
    } else {
        findings.iter().try_for_each(|finding| outln!("{finding}"))?;
    }
    let failed = findings.iter().filter(|finding| finding.verdict == Verdict::Fail).count();
    ensure!(failed == 0, "{failed} of {} checks failed", findings.len());
    Ok(())
}
