//! What an operator runs against a cluster. Each tool is an ordinary user of `gak-node`.
//!
//! - [`calibrate`] measures what a fabric costs on this host.
//! - [`doctor`] checks a host and its network, and says how to fix them.
//! - [`top`] shows a cluster's traffic, live.
//! - [`swap`] changes a running cluster's GAK.
//! - [`recording`] saves a cluster's traffic, plays it back, and turns it into a trace.

pub mod calibrate;
pub mod doctor;
mod error;
pub mod recording;
pub mod swap;
pub mod top;

use gak_node::{Config, Stats};

pub use self::error::Error;

/// Feeds `bytes` to each parser of the doctor and of `gak top`, and uses what comes out.
#[cfg(any(test, fuzzing))]
pub fn fuzz(bytes: &[u8]) {
    doctor::fuzz(bytes);
    top::fuzz(bytes);
}

/// The drops that may have cost an update.
fn traffic_drops(stats: &Stats) -> impl Iterator<Item = (&str, u64)> {
    let drops = stats.drops.iter().map(|(reason, count)| (reason.as_str(), *count));
    drops.filter(|&(reason, count)| {
        count > 0 && !["events_full", "duplicate", "foreign_cluster"].contains(&reason)
    })
}

/// Settings for a short visit to a cluster. They often come from the file of a node on the same
/// machine, whose ports are taken and whose GAK may since have been swapped.
fn visitor(config: &Config, name: &str) -> Config {
    let mut config = config.clone();
    (config.name, config.gak, config.metrics) = (Some(name.into()), None, None);
    // Peers that are listed without a port are on the one that is being given up.
    if let Some(port) = config.port.take().filter(|&port| port != 0) {
        for entry in &mut config.peers {
            match gak_fabrics::parse_peer(entry) {
                Ok((host, None)) if host.contains(':') => *entry = format!("[{host}]:{port}"),
                Ok((host, None)) => *entry = format!("{host}:{port}"),
                _ => {}
            }
        }
    }
    config
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_visitor_frees_the_port_and_still_finds_its_peers() {
        let document =
            "port = 7400\npeers = ['sim1', 'sim2:9', 'fd00::2', '[fd00::3]', '[fd00::4]:9']";
        let visitor = super::visitor(&gak_node::Config::from_toml(document).unwrap(), "visitor");
        assert_eq!(visitor.port, None);
        assert_eq!(
            visitor.peers,
            ["sim1:7400", "sim2:9", "[fd00::2]:7400", "[fd00::3]:7400", "[fd00::4]:9"]
        );
    }
}
