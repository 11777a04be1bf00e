//! `gak swap`.

use gak_tools::swap;

use crate::cluster::ClusterArgs;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The GAK to change to; without it, the cluster's present one is printed
    #[arg(value_name = "GAK")]
    to: Option<String>,

    #[command(flatten)]
    cluster: ClusterArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let config = args.cluster.config()?;
    match args.to {
        Some(to) => outln!("{} -> {to}", swap::swap(&config, &to)?.escape_debug()),
        None => outln!("{}", swap::current(&config)?.escape_debug()),
    }
}
