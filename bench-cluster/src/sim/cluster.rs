//! Drives one engine for each host, on one simulated network.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, Instant};

use gak::{HostId, Map, NodeId, Registry, Tag};
use gak_channels::Time;
use gak_channels::frame::ClusterId;
use gak_fabrics::sim::{Network, Preset};
use gak_node::{Config, Delivery, Engine, Error};

use super::{Simulation, Watch};
use crate::check::Payloads;
use crate::metrics::{Meter, Sample};
use crate::{Op, RunError, Trace};

/// How long, in virtual time, the cluster may take over anything that it is waited for.
const PATIENCE: Duration = Duration::from_secs(120);
/// How often such a wait looks.
const LOOK: Duration = Duration::from_millis(1);

/// Hosts are as old as their place in the trace, so maps and profiles number them the same way.
pub(super) fn node_id(host: usize) -> NodeId {
    NodeId(host as u64 + 1)
}

/// What a host is woken for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Alarm {
    Tick,
    SendBundle,
}

pub(super) struct Cluster<'a> {
    network: Network,
    hosts: Hosts<'a>,
    /// The network's time, which takes a lock to ask for.
    now: Time,
    /// From a publish to the last of its deliveries, when nothing is lost.
    flight: Duration,
    bundle: Duration,
    delivery: Delivery,
    last_publish: Time,
}

/// Everything that the arrival of a datagram may touch.
struct Hosts<'a> {
    all: Vec<Host>,
    alarms: BinaryHeap<Reverse<(Time, Alarm, usize)>>,
    payloads: Payloads,
    cluster: ClusterId,
    watch: Option<&'a mut Watch>,
}

struct Host {
    engine: Engine,
    meter: Meter,
    /// The tick that counts. Others in the heap have been overtaken.
    next_tick: Time,
    bundling: bool,
    /// Whether it has subscribed since it was last known to be live.
    subscribed: bool,
}

impl<'a> Cluster<'a> {
    /// Starts every host, and runs until they form a settled cluster. Counting starts then.
    pub(super) fn form(
        simulation: &Simulation,
        preset: Preset,
        config: &Config,
        registry: &Registry,
        trace: &Trace,
        watch: Option<&'a mut Watch>,
    ) -> Result<Self, RunError> {
        let (network, method) = (Network::new(preset, config.seed), &simulation.method);
        let mut hosts = Hosts {
            all: Vec::new(),
            alarms: BinaryHeap::new(),
            payloads: Payloads::new(method.update_bytes)?,
            cluster: ClusterId::named(&config.cluster),
            watch,
        };
        for (host, number) in trace.hosts().iter().enumerate() {
            let (mut config, id) = (config.clone(), node_id(host));
            config.name = Some(format!("host-{number}"));
            hosts.all.push(Host {
                engine: Engine::new(&config, registry.clone(), id, network.attach(), Time::ZERO)?,
                meter: Meter::new(id, preset.costs, method.detail),
                next_tick: Time::NEVER,
                bundling: false,
                subscribed: false,
            });
            hosts.wake(host, Time::ZERO);
        }
        let mut cluster = Self {
            network,
            hosts,
            now: Time::ZERO,
            flight: simulation.bundle + preset.latency + simulation.jitter,
            bundle: simulation.bundle,
            delivery: method.delivery(),
            last_publish: Time::ZERO,
        };
        let count = trace.hosts().len();
        cluster.wait("the cluster to form", |all| {
            all.iter().all(|host| host.engine.is_joined() && host.engine.is_settled())
                && all.iter().all(|host| host.engine.hosts().len() == count)
        })?;
        cluster.run_until(cluster.now + 4 * cluster.flight);
        cluster.network.set_loss(simulation.loss);
        cluster.network.set_jitter(simulation.jitter);
        cluster.samples().for_each(drop);
        Ok(cluster)
    }

    pub(super) fn now(&self) -> Time {
        self.now
    }

    /// Runs every arrival and alarm up to `end`, in order of time.
    pub(super) fn run_until(&mut self, end: Time) {
        loop {
            let alarm = self.hosts.alarms.peek().map_or(Time::NEVER, |alarm| alarm.0.0);
            // An arrival may set an alarm, so the clock moves to one instant at a time.
            let next = self.network.next_arrival().min(alarm);
            self.now = self.now.max(next.min(end));
            self.network.advance(self.now, |now, host, bytes| self.hosts.receive(now, host, bytes));
            if next > end {
                return;
            }
            self.hosts.ring(self.now);
        }
    }

    /// Subscribes or unsubscribes. The changes of one instant go out together.
    pub(super) fn change(&mut self, host: HostId, op: Op, tag: Tag) {
        let Host { engine, subscribed, .. } = &mut self.hosts.all[host.index()];
        if op == Op::Sub {
            engine.subscribe(tag..=tag)
        } else {
            engine.unsubscribe(tag..=tag)
        }
        *subscribed |= op == Op::Sub;
        self.hosts.wake(host.index(), self.now);
    }

    /// Publishes update `number`, of the trace's time `time_us`, which `wanting` must get.
    pub(super) fn publish(
        &mut self,
        (number, time_us): (u32, u64),
        host: HostId,
        tag: Tag,
        wanting: impl Iterator<Item = HostId>,
    ) -> Result<(), RunError> {
        let (host, from, due) = (host.index(), node_id(host.index()), self.now);
        wanting.for_each(|to| self.hosts.all[to.index()].meter.checker.expect(number, tag, from));
        if let Some(watch) = &mut self.hosts.watch {
            watch.published(time_us, from, tag);
        }
        loop {
            let payload = self.hosts.payloads.make(number, due.0);
            match self.hosts.all[host].engine.publish(tag, payload, self.delivery) {
                Err(Error::Backpressure) if self.now - due < PATIENCE => {
                    self.hosts.transmit(self.now, host);
                    self.run_until(self.now + LOOK);
                }
                published => break published?,
            }
        }
        self.last_publish = self.now;
        if self.bundle.is_zero() {
            self.hosts.transmit(self.now, host);
        } else if !std::mem::replace(&mut self.hosts.all[host].bundling, true) {
            self.hosts.alarms.push(Reverse((self.now + self.bundle, Alarm::SendBundle, host)));
        }
        // A host may subscribe to what it publishes.
        self.hosts.drain(self.now, host);
        Ok(())
    }

    /// Runs until no update is on its way.
    pub(super) fn land(&mut self) -> Result<(), RunError> {
        self.run_until(self.last_publish + self.flight);
        self.wait("updates to be acknowledged", |all| all.iter().all(|h| h.engine.is_flushed()))
    }

    /// Runs until every subscription is live.
    pub(super) fn await_live(&mut self) -> Result<(), RunError> {
        let mut tickets = Vec::new();
        for host in 0..self.hosts.all.len() {
            if std::mem::take(&mut self.hosts.all[host].subscribed) {
                tickets.push((host, self.hosts.all[host].engine.request_live()));
                self.hosts.wake(host, self.now);
            }
        }
        self.wait("subscriptions to be live", |all| {
            tickets.iter().all(|(host, ticket)| all[*host].engine.is_live(*ticket))
        })
    }

    /// What each host has counted since the last call.
    pub(super) fn samples(&mut self) -> impl Iterator<Item = (HostId, Sample)> {
        self.hosts.all.iter_mut().zip(0..).map(|(Host { engine, meter, .. }, host)| {
            (HostId(host), meter.sample(engine.stats(), |id| Some(HostId(id.0 as u16 - 1))))
        })
    }

    /// Each update that a host is still owed.
    pub(super) fn owed(&self) -> impl Iterator<Item = (HostId, u32)> {
        let hosts = self.hosts.all.iter().zip((0..).map(HostId));
        hosts.flat_map(|(host, id)| host.meter.checker.owed(0).map(move |update| (id, update)))
    }

    /// The planner's map.
    pub(super) fn map(&self) -> Map {
        self.hosts.all[0].engine.map().0
    }

    fn wait(&mut self, what: &str, done: impl Fn(&[Host]) -> bool) -> Result<(), RunError> {
        let deadline = self.now + PATIENCE;
        while !done(&self.hosts.all) {
            if self.now >= deadline {
                return Err(RunError::Stalled(format!("waited {PATIENCE:?} in vain for {what}")));
            }
            self.run_until(self.now + LOOK);
        }
        Ok(())
    }
}

impl Hosts<'_> {
    #[inline]
    fn receive(&mut self, now: Time, host: usize, datagram: &[u8]) {
        if let Some(watch) = &mut self.watch {
            watch.received(self.cluster, datagram);
        }
        if self.all[host].engine.handle(now, datagram) {
            self.wake(host, now);
        }
        self.drain(now, host);
    }

    #[inline]
    fn drain(&mut self, now: Time, host: usize) {
        let Host { engine, meter, .. } = &mut self.all[host];
        engine.drain(|update| {
            // The check finds out which updates a loss took.
            let Ok(update) = update else { return };
            meter.deliver(&self.payloads, &update, now.0);
            if let Some(watch) = self.watch.as_mut().filter(|_| update.from != node_id(host)) {
                watch.delivered(update.from, update.tag);
            }
        });
    }

    fn transmit(&mut self, now: Time, host: usize) {
        if self.all[host].engine.transmit(now) {
            self.wake(host, now);
        }
    }

    /// Has `host` ticked at `time`, unless it will be sooner.
    fn wake(&mut self, host: usize, time: Time) {
        if time < self.all[host].next_tick {
            self.all[host].next_tick = time;
            self.alarms.push(Reverse((time, Alarm::Tick, host)));
        }
    }

    fn ring(&mut self, now: Time) {
        while let Some(&Reverse((time, alarm, host))) = self.alarms.peek().filter(|a| a.0.0 <= now)
        {
            self.alarms.pop();
            match alarm {
                Alarm::Tick if time == self.all[host].next_tick => self.tick(now, host),
                Alarm::Tick => {}
                Alarm::SendBundle => {
                    self.all[host].bundling = false;
                    self.transmit(now, host);
                }
            }
        }
    }

    /// Planning takes no virtual time, so that a slow machine gives the same run.
    fn tick(&mut self, now: Time, host: usize) {
        let Host { engine, next_tick, .. } = &mut self.all[host];
        let mut next = engine.tick(now);
        while let Some(job) = engine.take_job() {
            let start = Instant::now();
            let plan = job.run();
            engine.finish_job(plan, start.elapsed());
            next = engine.tick(now);
        }
        *next_tick = Time::NEVER;
        self.wake(host, next.max(Time(now.0 + 1)));
        self.drain(now, host);
    }
}
