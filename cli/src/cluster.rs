//! The flags of every command that joins a cluster.

use std::path::{Path, PathBuf};

use anyhow::Context;
use gak_node::Config;

/// Flags override `GAK_*` variables, which override the file.
#[derive(clap::Args, Clone, Debug)]
#[command(next_help_heading = "Cluster", about = None, long_about = None)]
pub(crate) struct ClusterArgs {
    /// The cluster to join; hosts find each other by this name [default: default]
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,

    /// What carries the traffic: multicast, shm, mixed, libfabric or verbs [default: multicast]
    #[arg(long, value_name = "NAME")]
    fabric: Option<String>,

    /// The network interface [default: loopback, so that nothing leaves this machine]
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,

    /// The algorithm that maps tags to channels [default: cover]
    #[arg(long, value_name = "NAME")]
    gak: Option<String>,

    /// Serve Prometheus metrics at /metrics on this address; a port alone means loopback
    #[arg(long, value_name = "ADDR")]
    metrics: Option<String>,

    /// How many channels the cluster uses [default: 64]
    #[arg(long, value_name = "K")]
    channels: Option<String>,

    /// A host to greet by unicast, where multicast does not work; may be repeated
    #[arg(long = "peer", value_name = "ADDR")]
    peers: Vec<String>,

    /// A file that holds the cluster's shared key
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    key_file: Option<String>,

    /// A TOML file of settings [default: $GAK_CONFIG]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Any other setting, such as wait=spin; `gak config` lists them; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,

    // Ends the heading, so that a command's own flags are listed apart wherever it declares them.
    #[command(flatten, next_help_heading = None::<&str>)]
    _end: EndOfHeading,
}

#[derive(clap::Args, Clone, Debug)]
struct EndOfHeading;

impl ClusterArgs {
    /// The settings in force, checked.
    pub(crate) fn config(&self) -> anyhow::Result<Config> {
        let mut config = load(self.config.as_deref(), &self.settings)?;
        let peers = (!self.peers.is_empty()).then(|| self.peers.join(","));
        for (key, value) in [
            ("cluster", &self.cluster),
            ("fabric", &self.fabric),
            ("interface", &self.interface),
            ("gak", &self.gak),
            ("metrics", &self.metrics),
            ("channels", &self.channels),
            ("peers", &peers),
            ("key_file", &self.key_file),
        ] {
            if let Some(value) = value {
                config.set(key, value)?;
            }
        }
        config.validate()?;
        Ok(config)
    }
}

/// The file and the environment, with each `--set` on top.
pub(crate) fn load(file: Option<&Path>, settings: &[String]) -> anyhow::Result<Config> {
    let mut config = Config::load(file)?;
    for setting in settings {
        let (key, value) = setting
            .split_once('=')
            .with_context(|| format!("--set {setting:?} has no value; write KEY=VALUE"))?;
        config.set(key.trim(), value).context("--set")?;
    }
    Ok(config)
}
