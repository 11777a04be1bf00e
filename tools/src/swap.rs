//! Reads and changes the GAK of a running cluster, through a node that joins for a moment.

use std::thread;
use std::time::{Duration, Instant};

use gak_node::{Config, Node};

use crate::Error;

pub(crate) const TIMEOUT: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(10);

/// The name of the GAK that the cluster runs.
pub fn current(config: &Config) -> Result<String, Error> {
    Ok(visit(config)?.stats().gak)
}

/// Changes the cluster's GAK, waits for its first map, and returns the name of the one before.
pub fn swap(config: &Config, to: &str) -> Result<String, Error> {
    let node = visit(config)?;
    let before = node.stats();
    node.set_gak(to)?;
    let start = Instant::now();
    loop {
        let now = node.stats();
        if now.gak == to && (before.gak == to || now.epoch > before.epoch) && node.is_settled() {
            return Ok(before.gak);
        } else if start.elapsed() > TIMEOUT {
            return Err(Error::NotAdopted { wanted: to.into(), running: now.gak });
        }
        thread::sleep(POLL);
    }
}

fn visit(config: &Config) -> Result<Node, Error> {
    let node = Node::join(&crate::visitor(config, "gak swap"))?;
    if node.hosts().len() > 1 { Ok(node) } else { Err(Error::Empty(config.cluster.clone())) }
}
