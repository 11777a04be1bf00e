//! `gak top`.

use std::io::{self, IsTerminal};
use std::thread;
use std::time::Duration;

use gak_tools::top::{self, Watch};

use crate::cluster::ClusterArgs;
use crate::{signals, values};

#[derive(clap::Args)]
#[command(after_help = "Figures come from the hosts that were started with --metrics.")]
pub(crate) struct Args {
    /// Find the hosts through this one's metrics address, in place of joining the cluster
    #[arg(long, value_name = "ADDR")]
    from: Option<String>,

    /// How long each frame's rates are measured over
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = values::seconds)]
    interval: Duration,

    /// Print one frame as plain text, as happens anyway without a terminal
    #[arg(long)]
    once: bool,

    #[command(flatten)]
    cluster: ClusterArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let mut watch = match &args.from {
        Some(address) => Watch::host(values::address(address)?)?,
        None => Watch::cluster(&args.cluster.config()?)?,
    };
    if args.once || !io::stdout().is_terminal() {
        thread::sleep(args.interval);
        return outln!("{}", watch.frame().to_string().trim_end());
    }
    Ok(top::show(watch, args.interval, signals::stop_flag()?)?)
}
