//! What a delivered update costs in processor time.

use std::time::Duration;

use anyhow::{Result, ensure};
use gak_node::Config;
use serde::Serialize;

use super::battle::{Battle, Launch};
use super::host::Played;

/// The most that run at once. Each takes two of the usual 1,024 file descriptors.
const MAX_PROCESSES: usize = 256;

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

/// Plays a sparse battle under each configuration by turns, and measures each for `length` after a
/// warm-up. Every `tick`, each host publishes what has fallen due, in one batch.
pub fn cpu(
    configs: &[Config],
    hosts: u16,
    entities: u32,
    rate: u32,
    tick: Duration,
    length: Duration,
    launch: Launch<'_>,
) -> Result<Vec<Cost>> {
    let length = tick * length.as_nanos().div_ceil(tick.as_nanos().max(1)) as u32;
    ensure!(!length.is_zero(), "a battle's tick and its length must be above zero");
    let (battle, mut costs) = (Battle::new(hosts, entities, length, tick)?, Vec::new());
    for rivals in configs.chunks((MAX_PROCESSES / usize::from(hosts)).max(1)) {
        for (config, played) in rivals.iter().zip(battle.play(rivals, rate, launch)?) {
            costs.push(cost(config, rate, length, &played)?);
        }
    }
    Ok(costs)
}

fn cost(config: &Config, rate: u32, length: Duration, played: &Played) -> Result<Cost> {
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
