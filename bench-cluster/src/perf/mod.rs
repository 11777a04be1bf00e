//! How fast gak is, measured on real processes through its public API.
//!
//! [`speed`] times two processes against plain UDP, [`cpu`] prices a delivered update under each
//! GAK, and [`scale`] finds how many entities a cluster carries. Each starts its processes with
//! commands that the caller supplies, which must call [`work`].

mod battle;
mod cpu;
mod host;
mod link;
mod scale;
mod schedule;
mod speed;

use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::Result;
use gak_node::Config;
use gak_probe::Udp;

pub use battle::Launch;
pub use cpu::{Cost, cpu};
pub use link::Traffic;
pub use scale::{Scale, Step, scale};
pub use speed::{Figures, Speed, speed};

/// What a benchmark's process does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Part {
    /// One of two gak nodes.
    Node,
    /// One of two UDP sockets.
    Udp,
    /// A host in a battle.
    Host,
}

impl Part {
    /// Its name, for a command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Udp => "udp",
            Self::Host => "host",
        }
    }

    /// The part of that name.
    pub fn named(name: &str) -> Option<Self> {
        [Self::Node, Self::Udp, Self::Host].into_iter().find(|part| part.name() == name)
    }
}

/// Plays a part, taking orders on standard input until it ends.
pub fn work(part: Part) -> Result<()> {
    match part {
        Part::Node => gak_probe::serve(link::NodeLink::open),
        Part::Udp => gak_probe::serve(Udp::open),
        Part::Host => host::serve(),
    }
}

/// Keeps a benchmark's traffic out of the default cluster, and out of other benchmarks.
fn in_own_cluster(config: &Config) -> Config {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    let mut config = config.clone();
    let run = RUNS.fetch_add(1, Ordering::Relaxed);
    if config.cluster == Config::default().cluster {
        config.cluster = format!("perf-{}-{run}", std::process::id());
    } else if run > 0 {
        config.cluster = format!("{:.40}-{run}", config.cluster);
    }
    config
}

/// Gives up the ports that only one process on a machine can have.
fn free_ports(config: &mut Config) {
    config.port = None;
    if let Some(metrics) = &mut config.metrics {
        metrics.set_port(0);
    }
}
