//! Throughput and round trip between two processes, beside plain UDP's.

use std::net::Ipv4Addr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use gak_node::Config;
use gak_probe::{Load, MESSAGE_BYTES, Pair, Role, UdpOptions, Wait, machine};
use serde::Serialize;

use super::link::Options;
use super::{Part, Traffic, in_own_cluster};

/// One contender in one way of waiting.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Figures {
    /// Updates delivered each second, while the sender sends all that it can.
    pub updates_per_s: f64,
    /// The share of those sent that were not delivered.
    pub loss: f64,
    /// The median round trip of a lone update.
    pub rtt_p50_us: f64,
    /// Its 99th percentile.
    pub rtt_p99_us: f64,
}

/// What [`speed`] found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Speed {
    /// The version of this report's format.
    pub version: u32,
    /// The fabric.
    pub fabric: String,
    /// The GAK.
    pub gak: String,
    /// The length of an update.
    pub update_bytes: usize,
    /// What was sent.
    #[serde(flatten)]
    pub traffic: Traffic,
    /// How the receivers waited.
    pub wait: Wait,
    /// gak's figures.
    #[serde(flatten)]
    pub figures: Figures,
    /// Those of plain UDP on loopback, with ten updates a datagram and a system call for each.
    pub plain_udp: Figures,
    /// gak's updates a second over plain UDP's.
    pub times_plain_udp: f64,
}

/// Floods gak and then plain UDP for `length` each, and times their round trips for half of it.
///
/// With no `wait`, receivers spin if each end can have a processor to itself.
pub fn speed(
    config: &Config,
    traffic: Traffic,
    wait: Option<Wait>,
    length: Duration,
    command: impl Fn(Part) -> Command,
) -> Result<Speed> {
    let apart = machine::processors(Role::Near)? != machine::processors(Role::Far)?;
    let wait = wait.unwrap_or(if apart { Wait::Spin } else { Wait::Block });
    let command = &command;
    let host = |part| move |_| (Ipv4Addr::LOCALHOST, command(part));

    let options = Options { config: in_own_cluster(config).to_toml(), traffic };
    let figures = measure(Pair::start(host(Part::Node), wait, &options)?, length)?;
    let plain_udp = measure(Pair::start(host(Part::Udp), wait, &UdpOptions::default())?, length)?;
    Ok(Speed {
        version: 1,
        fabric: config.fabric.to_string(),
        gak: config.gak.as_deref().unwrap_or(gak::DEFAULT_GAK).into(),
        update_bytes: MESSAGE_BYTES,
        traffic,
        wait,
        figures,
        plain_udp,
        times_plain_udp: figures.updates_per_s / plain_udp.updates_per_s.max(1.0),
    })
}

fn measure(mut pair: Pair, length: Duration) -> Result<Figures> {
    let round_trip = pair.run(Load::PingPong, length / 2)?.latency;
    let round_trip = round_trip.context("no round trip was timed; try more --seconds")?;
    let flood = pair.run(Load::Flood, length)?;
    Ok(Figures {
        updates_per_s: flood.per_s,
        loss: flood.loss,
        rtt_p50_us: round_trip.p50_us,
        rtt_p99_us: round_trip.p99_us,
    })
}
