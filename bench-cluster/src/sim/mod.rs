//! The simulated cluster: the real node code for every host of a trace, on virtual time.

mod cluster;
mod oracle;
mod run;
mod watch;

use std::fmt;
use std::time::Duration;

use gak::{DEFAULT_GAK, MapFile};
use gak_fabrics::sim::Preset;
use gak_node::Config;

pub(crate) use self::watch::{Seen, Watch};
use crate::error::in_range;
use crate::metrics::Tally;
use crate::trace::registry_with;
use crate::{InputError, Method, Outcome, RunError, Trace};

/// The name of the upper bound: a channel for each tag, and no control traffic.
pub const ORACLE: &str = "oracle";

/// A kind of simulated fabric.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum NetworkKind {
    /// Multicast on a switch that snoops IGMP.
    #[default]
    Ethernet,
    /// Channels with one sender each.
    OneSender,
    /// No multicast.
    PointToPoint,
    /// Rings on one machine.
    SharedMemory,
}

impl NetworkKind {
    /// Every kind, with its name.
    pub const ALL: [(&str, Self); 4] = [
        ("ethernet", Self::Ethernet),
        ("one-sender", Self::OneSender),
        ("point-to-point", Self::PointToPoint),
        ("shared-memory", Self::SharedMemory),
    ];
}

impl fmt::Display for NetworkKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::ALL[*self as usize].0)
    }
}

/// The network that a trace is simulated on. The GAK, channels, seed and costs are the [`Config`]'s.
///
/// By default latency is constant, nothing is lost, and each update leaves in a packet of its own.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Simulation {
    /// What is sent and measured.
    pub method: Method,
    /// The kind of fabric.
    pub network: NetworkKind,
    /// From a send to its arrival, in place of the fabric's.
    pub latency: Option<Duration>,
    /// From a join to its first packet, in place of the fabric's.
    pub join_latency: Option<Duration>,
    /// Added to both latencies, as if a WAN lay between every two hosts.
    pub wan_latency: Duration,
    /// The most by which a reception is delayed further, at random.
    pub jitter: Duration,
    /// The chance that a reception is lost.
    pub loss: f64,
    /// The most channels that a host can join.
    pub memberships: Option<u16>,
    /// How long a host gathers updates before it sends them.
    pub bundle: Duration,
    /// How far ahead of need hosts subscribe, and how long after it they stay.
    pub margin: Duration,
    /// Holds the trace's clock, as a replay does, so that no update races a subscription.
    pub hold: bool,
    /// Keeps the map in force at the end of each such period, and not only the last.
    pub phase: Option<Duration>,
}

/// What a simulation leaves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Simulated {
    /// The figures.
    pub outcome: Outcome,
    /// The maps, for the `static` GAK. The oracle has none.
    pub maps: Option<MapFile>,
}

impl Simulation {
    /// Runs `trace`, and tells `progress` its time now and then.
    ///
    /// A GAK that needs a profile gets the trace's own, unless `config` names one.
    pub fn run(
        &self,
        trace: &Trace,
        config: &Config,
        mut progress: impl FnMut(Duration),
    ) -> Result<Simulated, RunError> {
        self.run_watched(trace, config, None, &mut progress)
    }

    pub(crate) fn run_watched(
        &self,
        trace: &Trace,
        config: &Config,
        watch: Option<&mut Watch>,
        progress: &mut dyn FnMut(Duration),
    ) -> Result<Simulated, RunError> {
        self.check()?;
        config.validate()?;
        let gak = config.gak.as_deref().unwrap_or(DEFAULT_GAK);
        let (preset, mut tally) = (self.preset(config), Tally::new(trace, &self.method)?);
        let (slip, maps) = if gak == ORACLE {
            oracle::run(trace, &preset, &mut tally);
            (Duration::ZERO, None)
        } else {
            let registry = match trace.profile_for(config)? {
                Some(profile) => registry_with(config, profile),
                None => config.registry()?,
            };
            let cluster = cluster::Cluster::form(self, preset, config, &registry, trace, watch)?;
            run::run(self, trace, cluster, &mut tally, progress)?
        };
        let fabric = format!("simulated {}", self.network);
        let outcome = tally.finish(gak, &fabric, config.channels, slip.as_secs_f64());
        Ok(Simulated { outcome, maps })
    }

    fn check(&self) -> Result<(), InputError> {
        in_range("the loss", self.loss, 0.0..=1.0)?;
        in_range("memberships", self.memberships.unwrap_or(1).into(), 1.0..=u16::MAX.into())?;
        let phase_s = self.phase.map_or(1.0, |phase| phase.as_secs_f64());
        in_range("a phase, in seconds,", phase_s, 0.1..=Trace::MAX_DURATION.as_secs_f64())?;
        let times = [
            ("the latency", self.latency.unwrap_or_default(), 1.0),
            ("the WAN latency", self.wan_latency, 1.0),
            ("the jitter", self.jitter, 1.0),
            ("the join latency", self.join_latency.unwrap_or_default(), 10.0),
            ("the time to bundle", self.bundle, 10.0),
            ("the margin", self.margin, 600.0),
        ];
        times.into_iter().try_for_each(|(name, time, most_s)| {
            in_range(&format!("{name}, in seconds,"), time.as_secs_f64(), 0.0..=most_s)
        })
    }

    fn preset(&self, config: &Config) -> Preset {
        let mut preset = match self.network {
            NetworkKind::Ethernet => Preset::ethernet(config.channels),
            NetworkKind::OneSender => Preset::one_sender(config.channels),
            NetworkKind::PointToPoint => Preset::point_to_point(config.channels),
            NetworkKind::SharedMemory => Preset::shared_memory(config.channels),
        };
        // With no latency at all, two hosts could answer each other for ever in one instant.
        let latency = self.latency.unwrap_or(preset.latency).max(Duration::from_nanos(1));
        preset.latency = latency + self.wan_latency;
        preset.join_latency = self.join_latency.unwrap_or(preset.join_latency) + self.wan_latency;
        preset.costs = config.costs.unwrap_or(preset.costs);
        let memberships = &mut preset.limits.memberships_per_host;
        *memberships = self.memberships.unwrap_or(*memberships);
        preset
    }
}
