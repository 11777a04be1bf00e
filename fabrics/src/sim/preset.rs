//! Kinds of simulated network.

use std::time::Duration;

use gak::{Costs, Limits};

/// What a simulated network is like when nothing goes wrong. Leaves are always immediate.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Preset {
    /// The bounds on channels.
    pub limits: Limits,
    /// What hosts are told that things cost.
    pub costs: Costs,
    /// From a send to its arrival.
    pub latency: Duration,
    /// From a join to the first datagram that it can bring.
    pub join_latency: Duration,
    /// The longest datagram, in bytes.
    pub max_datagram: usize,
    /// What hosts are told that they can queue, in bytes. The network itself never overflows.
    pub receive_buffer: usize,
}

impl Preset {
    /// UDP multicast on a switch that snoops IGMP.
    pub fn ethernet(channels: u16) -> Self {
        Self {
            limits: Limits::new(channels),
            costs: Costs::UNIT,
            latency: Duration::from_micros(50),
            join_latency: Duration::from_millis(15),
            max_datagram: 1472,
            receive_buffer: 8 << 20,
        }
    }

    /// Channels that each have a single sender, like the point-to-multipoint circuits of ATM.
    pub fn one_sender(channels: u16) -> Self {
        let mut preset = Self::ethernet(channels);
        preset.limits.producers_per_channel = 1;
        preset
    }

    /// No multicast in the network: a send on a channel counts once for each member.
    pub fn point_to_point(channels: u16) -> Self {
        let mut preset =
            Self { join_latency: Duration::from_micros(100), ..Self::ethernet(channels) };
        preset.limits.point_to_point = true;
        preset
    }

    /// Rings on one machine: quick, with joins that cost next to nothing.
    pub fn shared_memory(channels: u16) -> Self {
        Self {
            costs: Costs { join_ns: 0.1, ..Costs::UNIT },
            latency: Duration::from_micros(1),
            join_latency: Duration::ZERO,
            ..Self::ethernet(channels)
        }
    }
}
