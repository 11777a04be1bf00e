//! The physical cluster: a trace played in real time, by one process for each of its hosts.
//!
//! The coordinator hands each host its share and keeps the trace's clock. It starts a step of the
//! trace only when the steps that it races have drained, and keeps no more updates in flight than
//! a receiver can hold, so the result is exact however slowly a busy machine runs the hosts.

mod crew;
mod drain;
mod host;
mod machine;
mod message;

use std::time::{Duration, Instant};

use gak::{DEFAULT_GAK, HostId, NodeId};
use gak_node::Config;

use self::crew::{Crew, PATIENCE};
pub use self::host::serve_host;
pub use self::machine::Machine;
use self::message::{Action, Clock, Order, Progress, Report, Share};
use crate::check::Payloads;
use crate::error::in_range;
use crate::metrics::Tally;
use crate::trace::{Op, Step, Subscribers};
use crate::{InputError, Method, ORACLE, Outcome, RunError, Trace};

/// What a kernel charges a socket's buffer for a packet, beyond its payload.
const PACKET_OVERHEAD_BYTES: usize = 1024;

/// How to play a trace on real hosts.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Replay {
    /// What is sent and measured.
    pub method: Method,
    /// Seconds of the trace in a second of real time.
    pub speed: f64,
    /// Whether to hold the trace's clock for hosts that fall behind.
    pub hold: bool,
}

impl Default for Replay {
    fn default() -> Self {
        Self { method: Method::default(), speed: 1.0, hold: true }
    }
}

impl Replay {
    /// Plays `trace` with hosts on each of `machines` in turn, and tells `progress` its time.
    ///
    /// Where `config` fixes a port, the hosts of a machine take that one and those after it. In
    /// place of the default cluster, which others may be using, the run makes up its own.
    pub fn run(
        &self,
        trace: &Trace,
        config: &Config,
        machines: &[Machine],
        progress: impl FnMut(Duration),
    ) -> Result<Outcome, RunError> {
        in_range("the speed", self.speed, 0.001..=1000.0)?;
        in_range("the number of machines", machines.len() as f64, 1.0..=Trace::MAX_HOSTS as f64)?;
        Payloads::new(self.method.update_bytes)?;
        let mut tally = Tally::new(trace, &self.method)?;
        let gak = config.gak.as_deref().unwrap_or(DEFAULT_GAK);
        if gak == ORACLE {
            return Err(InputError::new("the oracle runs in the simulator only").into());
        }
        let profile = trace.profile_for(config)?.map(|profile| profile.to_json());
        let configs = host_configs(trace, config, machines.len())?;

        let mut crew = Crew::start(trace.hosts(), machines)?;
        for (host, config) in configs.iter().enumerate() {
            crew.tell(host, &Order::Join { config: config.to_toml(), profile: profile.clone() });
        }
        let joined = crew.gather("join the cluster", |report| match report {
            Report::Joined { id, receive_buffer } => Some((id, receive_buffer)),
            _ => None,
        })?;
        let (nodes, buffers): (Vec<_>, Vec<_>) = joined.into_iter().unzip();
        let steps = self.steps(trace, buffers.into_iter().min().unwrap_or_default());
        for (host, share) in self.shares(trace, &steps, nodes, &tally).into_iter().enumerate() {
            crew.tell(host, &Order::Load(Box::new(share)));
        }
        crew.gather("see the others", |report| matches!(report, Report::Formed).then_some(()))?;
        crew.tell_all(&Order::Arm);
        crew.gather("get ready", |report| matches!(report, Report::Armed).then_some(()))?;

        let slip = self.conduct(trace, &steps, &mut crew, &mut tally, progress)?;
        crew.tell_all(&Order::Finish);
        let (mut running, deadline) = (vec![true; configs.len()], Instant::now() + PATIENCE);
        while let Some(late) = running.iter().position(|running| *running) {
            let (host, report) = crew.hear(deadline)?.ok_or_else(|| crew.late(late, "finish"))?;
            match report {
                Report::Sample(bucket, sample) => tally.add(bucket, HostId(host as u16), &sample),
                Report::Finished { missed } => {
                    missed.into_iter().for_each(|update| tally.miss(HostId(host as u16), update));
                    running[host] = false;
                }
                _ => {}
            }
        }
        Ok(tally.finish(gak, &config.fabric.to_string(), config.channels, slip.as_secs_f64()))
    }

    fn steps(&self, trace: &Trace, receive_buffer: usize) -> Vec<Step> {
        if !self.hold {
            return trace.one_step();
        }
        // Two steps may be in flight, and half of the buffer is left for control traffic and copies.
        let update_bytes = 2 * self.method.update_bytes + PACKET_OVERHEAD_BYTES;
        trace.steps((receive_buffer / update_bytes / 4).max(1))
    }

    fn shares(
        &self,
        trace: &Trace,
        steps: &[Step],
        nodes: Vec<NodeId>,
        tally: &Tally,
    ) -> Vec<Share> {
        let common = Share {
            method: self.method.clone(),
            speed: self.speed,
            bucket_us: tally.bucket_us(),
            buckets: tally.buckets(),
            nodes,
            ..Share::default()
        };
        let mut shares = vec![common; trace.hosts().len()];
        let (mut subscribers, mut update) = (Subscribers::new(trace), 0);
        for (number, step) in steps.iter().enumerate() {
            let rows = &trace.rows[step.rows.clone()];
            for row in rows {
                let tag = trace.tag(row);
                if subscribers.apply(row) {
                    let action = Action(row.time_us, number, row.op, tag, update);
                    shares[row.host.index()].actions.push(action);
                }
                if row.op == Op::Pub {
                    for host in subscribers.remote(row) {
                        shares[host.index()].owed.push((update, tag, row.host));
                    }
                    update += 1;
                }
            }
            let start_us = rows.first().map_or(0, |row| row.time_us);
            shares.iter_mut().for_each(|share| share.steps.push((start_us, update)));
        }
        shares
    }

    /// Keeps the clock until every step has drained, and returns the slip.
    fn conduct(
        &self,
        trace: &Trace,
        steps: &[Step],
        crew: &mut Crew,
        tally: &mut Tally,
        mut progress: impl FnMut(Duration),
    ) -> Result<Duration, RunError> {
        let time_of = |step: usize| {
            let first = steps.get(step).and_then(|step| trace.rows.get(step.rows.start));
            first.map_or(trace.duration(), |row| Duration::from_micros(row.time_us))
        };
        let mut hosts = vec![Progress::default(); trace.hosts().len()];
        let (start, mut slip, mut told) = (Instant::now(), Duration::ZERO, Clock::default());
        loop {
            let played = hosts.iter().map(|host| host.played).min().unwrap_or_default();
            let slowest = (0..hosts.len()).min_by_key(|&n| (hosts[n].played, hosts[n].drained));
            let drained = hosts.iter().map(|host| host.drained).min().unwrap_or_default();
            let mut released = told.released;
            while steps
                .get(released)
                .is_some_and(|s| released <= drained + usize::from(!s.races_previous))
            {
                released += 1;
            }
            if released > told.released || played == steps.len() && told.played < played {
                let due = time_of(told.released).div_f64(self.speed);
                slip = slip.max(start.elapsed().saturating_sub(due));
            }
            let clock = Clock { released, played, slip_us: slip.as_micros() as u64 };
            if std::mem::replace(&mut told, clock) != clock {
                crew.tell_all(&Order::Clock(clock));
            }
            if drained >= steps.len() {
                return Ok(slip);
            }
            let now = start.elapsed().saturating_sub(slip).mul_f64(self.speed);
            progress(now.min(time_of(released)));
            let due = start + slip + time_of(released).div_f64(self.speed);
            match crew.hear(due.max(Instant::now()) + PATIENCE)? {
                Some((host, Report::Progress(now))) => hosts[host] = now,
                Some((host, Report::Sample(bucket, sample))) => {
                    tally.add(bucket, HostId(host as u16), &sample);
                }
                Some(_) => {}
                None => return Err(crew.late(slowest.unwrap_or_default(), "play its share")),
            }
        }
    }
}

fn host_configs(
    trace: &Trace,
    config: &Config,
    machines: usize,
) -> Result<Vec<Config>, InputError> {
    let mut common = config.clone();
    if common.cluster == Config::default().cluster {
        common.cluster = format!("replay-{:016x}", fastrand::u64(..));
    }
    // The coordinator notices a host that dies. One that is merely starved must stay a member.
    common.host_timeout = common.host_timeout.max(PATIENCE);
    common.stall_timeout = common.stall_timeout.max(PATIENCE);
    let configs = trace.hosts().iter().enumerate().map(|(index, host)| {
        let shifted = |port: u16| match port {
            0 => Ok(0),
            _ => port.checked_add((index / machines) as u16).ok_or_else(|| {
                InputError::new(format!("there are not enough ports from {port} up for every host"))
            }),
        };
        let mut config = common.clone();
        config.name = Some(format!("host-{host}"));
        config.port = config.port.map(shifted).transpose()?;
        if let Some(address) = &mut config.metrics {
            address.set_port(shifted(address.port())?);
        }
        Ok(config)
    });
    configs.collect()
}
