//! `gak config`.

use crate::cluster::ClusterArgs;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let config = args.cluster.config()?;
    // The files that the settings name are read too, so that this serves as a check.
    config.fabric_options()?;
    config.registry()?.create(config.gak.as_deref().unwrap_or(gak::DEFAULT_GAK))?;
    outln!("{}", config.to_toml().trim_end())
}
