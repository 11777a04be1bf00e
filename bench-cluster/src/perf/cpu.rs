//! What a delivered update costs in processor time.

use std::time::Duration;

use anyhow::{Result, ensure};
use gak_node::Config;
use serde::Serialize;

use super::battle::{Battle, Launch};

/// A simulator's frame. The updates of one frame are bundled.
const TICK: Duration = Duration::from_millis(10);

/// What one GAK spent at one rate, summed over the hosts.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Cost {
    /// The GAK.
    pub gak: String,
    /// Updates a second from each entity.
    pub rate: u32,
    /// Processor time, the kernel's included, over updates delivered to other hosts.
    pub cpu_ns_per_delivery: f64,
    /// Processor time over wall time.
    pub cores: f64,
    /// Updates delivered to other hosts each second.
    pub deliveries_per_s: f64,
    /// Packets sent and received, control traffic included, for each delivery.
    pub packets_per_delivery: f64,
    /// The oracle's wire accesses over the GAK's.
    pub efficiency: f64,
    /// The share of deliveries that did not happen.
    pub loss: f64,
}

/// Plays a sparse battle under the configured GAK, and measures for `length` after a warm-up.
pub fn cpu(
    config: &Config,
    hosts: u16,
    entities: u32,
    rate: u32,
    length: Duration,
    launch: Launch<'_>,
) -> Result<Cost> {
    let played = Battle::new(hosts, entities, length)?.play(config, rate, TICK, launch)?;
    let totals = played.totals;
    ensure!(totals.deliveries > 0, "no host wanted another's updates; try more entities");
    let deliveries = totals.deliveries as f64;
    let packets = totals.data_packets_sent
        + totals.data_packets_received
        + totals.control_sends
        + totals.control_receptions;
    Ok(Cost {
        gak: config.gak.as_deref().unwrap_or(gak::DEFAULT_GAK).into(),
        rate,
        cpu_ns_per_delivery: played.cpu_ns as f64 / deliveries,
        cores: played.cpu_ns as f64 / length.as_nanos() as f64,
        deliveries_per_s: deliveries / length.as_secs_f64(),
        packets_per_delivery: packets as f64 / deliveries,
        efficiency: totals.efficiency(),
        loss: played.loss(),
    })
}
