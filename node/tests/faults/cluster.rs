//! Engines on a simulated network, with applications that tell the checker all that they do.

use std::collections::BTreeMap;
use std::time::Duration;

use gak::Registry;
use gak_fabrics::sim::{Network, Preset};
use gak_node::{Config, Delivery, Engine, Error, NodeId, Stats, Tag, Time, Totals};

use crate::checker::Checker;
use crate::shuffle::Shuffle;

/// The datagrams that a paused host's socket holds.
const SOCKET_DATAGRAMS: usize = 2000;

pub(crate) fn ms(ms: u64) -> Duration {
    Duration::from_millis(ms)
}

pub(crate) struct Host {
    pub(crate) id: NodeId,
    pub(crate) engine: Engine,
    /// Whether the application reads what arrives.
    pub(crate) reading: bool,
    tick_at: Time,
    /// What has arrived since it was paused.
    pub(crate) paused: Option<Vec<Vec<u8>>>,
    /// Subscriptions that are not live yet: their tickets, and since when.
    pending: BTreeMap<Tag, (u64, Time)>,
}

pub(crate) struct Cluster {
    pub(crate) network: Network,
    pub(crate) config: Config,
    pub(crate) checker: Checker,
    /// By address on the network.
    pub(crate) hosts: Vec<Option<Host>>,
    /// The longest that a subscription has taken to go live.
    pub(crate) slowest_live: Duration,
    random: fastrand::Rng,
    started: u64,
}

impl Cluster {
    pub(crate) fn new(preset: Preset, gak: &str, seed: u64) -> Self {
        let mut config = Config::new("faults");
        (config.channels, config.gak) = (preset.limits.channels, Some(gak.into()));
        Self {
            network: Network::new(preset, seed),
            config,
            checker: Checker::default(),
            hosts: Vec::new(),
            slowest_live: Duration::ZERO,
            random: fastrand::Rng::with_seed(seed),
            started: 0,
        }
    }

    /// A settled cluster on Ethernet, in which every host subscribes to `tags` from 0.
    pub(crate) fn formed(hosts: usize, gak: &str, tags: u64) -> Self {
        let mut cluster = Self::new(Preset::ethernet(4), gak, 1);
        cluster.form(hosts, tags);
        cluster
    }

    pub(crate) fn form(&mut self, hosts: usize, tags: u64) {
        for host in 0..hosts {
            self.start(host);
            (0..tags).for_each(|tag| self.subscribe(host, tag));
        }
        self.settle();
    }

    pub(crate) fn now(&self) -> Time {
        self.network.now()
    }

    pub(crate) fn host(&mut self, host: usize) -> &mut Host {
        self.hosts[host].as_mut().unwrap()
    }

    pub(crate) fn stats(&mut self, host: usize) -> Stats {
        self.host(host).engine.stats()
    }

    pub(crate) fn engines(&self) -> impl Iterator<Item = &Engine> {
        self.hosts.iter().flatten().map(|host| &host.engine)
    }

    pub(crate) fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        self.engines().for_each(|engine| totals += engine.totals());
        totals
    }

    /// Whether a host is there, awake and joined, so that its application can act.
    pub(crate) fn is_running(&self, host: usize) -> bool {
        self.hosts[host].as_ref().is_some_and(|h| h.paused.is_none() && h.engine.is_joined())
    }

    /// Starts a host at the next address, or again at an old one.
    pub(crate) fn start(&mut self, host: usize) {
        self.started += 1;
        self.start_as(host, self.started);
    }

    /// The same, with the starting time that its clock shows.
    pub(crate) fn start_as(&mut self, host: usize, clock: u64) {
        let fresh = host == self.hosts.len();
        let fabric = if fresh { self.network.attach() } else { self.network.reattach(host) };
        let (id, seed) = (NodeId(clock << 32 | self.random.u64(1..1 << 32)), self.random.u64(..));
        let mut registry = Registry::default();
        registry.register("shuffle", move || Box::new(Shuffle(fastrand::Rng::with_seed(seed))));
        let engine = Engine::new(&self.config, registry, id, fabric, self.now()).unwrap();
        let (tick_at, pending) = (self.now(), BTreeMap::new());
        self.hosts.resize_with(self.hosts.len().max(host + 1), || None);
        self.hosts[host] = Some(Host { id, engine, reading: true, tick_at, paused: None, pending });
    }

    pub(crate) fn crash(&mut self, host: usize) {
        self.network.detach(host);
        self.checker.stopped(self.hosts[host].take().unwrap().id, false);
    }

    pub(crate) fn leave(&mut self, host: usize) {
        let (now, mut gone) = (self.now(), self.hosts[host].take().unwrap());
        self.checker.stopped(gone.id, gone.engine.is_flushed() && now >= self.checker.sound_from);
        gone.engine.leave(now);
    }

    /// Tells the checker that best-effort updates may be lost from now on.
    pub(crate) fn allow_loss(&mut self) {
        self.checker.unsound(Time(self.now().0.saturating_sub(100_000_000)));
    }

    pub(crate) fn pause(&mut self, host: usize) {
        self.host(host).paused.get_or_insert_default();
    }

    pub(crate) fn resume(&mut self, host: usize) {
        let now = self.now();
        let Some(host) = &mut self.hosts[host] else { return };
        // Its timers may run before it reads its sockets, or after.
        if self.random.bool() {
            host.engine.tick(now);
        }
        for datagram in host.paused.take().unwrap_or_default() {
            host.engine.handle(now, &datagram);
        }
        host.pending.values_mut().for_each(|(_, since)| *since = now);
        host.tick(now, &mut self.checker, &mut self.slowest_live);
    }

    pub(crate) fn subscribe(&mut self, host: usize, tag: u64) {
        let (now, tag, host) = (self.now(), Tag(tag), self.hosts[host].as_mut().unwrap());
        host.engine.subscribe(tag..=tag);
        host.pending.insert(tag, (host.engine.request_live(), now));
        host.tick_at = now;
        self.checker.subscribed(host.id, tag);
    }

    pub(crate) fn unsubscribe(&mut self, host: usize, tag: u64) {
        let (now, tag, host) = (self.now(), Tag(tag), self.hosts[host].as_mut().unwrap());
        host.engine.unsubscribe(tag..=tag);
        host.pending.remove(&tag);
        host.tick_at = now;
        self.checker.unsubscribed(host.id, tag);
        host.drain(&mut self.checker);
    }

    pub(crate) fn set_gak(&mut self, host: usize, gak: &str) {
        self.host(host).engine.set_gak(gak).unwrap();
        self.host(host).tick_at = self.now();
    }

    /// Publishes, unless there is back-pressure.
    pub(crate) fn publish(
        &mut self,
        host: usize,
        tag: u64,
        delivery: Delivery,
        len: usize,
    ) -> bool {
        self.burst(host, [(tag, delivery, len)]) == 1
    }

    /// Publishes updates with no send between them, and returns how many met no back-pressure.
    pub(crate) fn burst(
        &mut self,
        host: usize,
        updates: impl IntoIterator<Item = (u64, Delivery, usize)>,
    ) -> usize {
        let (now, host) = (self.now(), self.hosts[host].as_mut().unwrap());
        let mut published = 0;
        for (tag, delivery, len) in updates {
            match host.engine.publish(Tag(tag), &self.checker.next_payload(len), delivery) {
                Err(Error::Backpressure) => continue,
                outcome => outcome.unwrap(),
            }
            self.checker.published(now, host.id, Tag(tag), delivery, len);
            published += 1;
        }
        host.engine.count_batch(published as u64);
        if host.engine.transmit(now) {
            host.tick_at = now;
        }
        host.drain(&mut self.checker);
        published
    }

    pub(crate) fn run(&mut self, span: Duration) {
        let end = self.now() + span;
        loop {
            let awake = self.hosts.iter().flatten().filter(|host| host.paused.is_none());
            let next = awake.map(|host| host.tick_at).fold(self.network.next_arrival(), Time::min);
            let now = next.clamp(self.now(), end);
            let Self { network, hosts, checker, slowest_live, .. } = self;
            network.advance(now, |at, host, datagram| match &mut hosts[host] {
                Some(Host { paused: Some(socket), .. }) => {
                    socket.extend((socket.len() < SOCKET_DATAGRAMS).then(|| datagram.to_vec()));
                }
                Some(host) => {
                    if host.engine.handle(at, datagram) {
                        host.tick_at = at;
                    }
                    host.drain(checker);
                }
                None => {}
            });
            for host in
                hosts.iter_mut().flatten().filter(|h| h.paused.is_none() && h.tick_at <= now)
            {
                host.tick(now, checker, slowest_live);
            }
            if next > end {
                return;
            }
        }
    }

    /// Runs until `done`, which is asked every 10 ms. Returns how long that took.
    #[track_caller]
    pub(crate) fn run_until(
        &mut self,
        limit: Duration,
        mut done: impl FnMut(&mut Self) -> bool,
    ) -> Duration {
        let start = self.now();
        while !done(self) {
            assert!(self.now() - start < limit, "still waiting after {limit:?}");
            self.run(ms(10));
        }
        self.now() - start
    }

    /// Runs until every host knows every other, and has nothing under way.
    #[track_caller]
    pub(crate) fn settle(&mut self) {
        self.run_until(ms(20_000), |cluster| {
            let size = cluster.engines().count();
            cluster.hosts.iter().flatten().all(|Host { engine, pending, .. }| {
                pending.is_empty()
                    && engine.is_settled()
                    && engine.is_flushed()
                    && engine.hosts().len() == size
            })
        });
        self.run(ms(50));
    }

    /// Has every running host publish on tag 0 every 10 ms.
    pub(crate) fn chatter(&mut self, span: Duration, delivery: Delivery) {
        for _ in 0..span.as_millis() / 10 {
            for host in 0..self.hosts.len() {
                if self.is_running(host) {
                    self.publish(host, 0, delivery, 144);
                }
            }
            self.run(ms(10));
        }
    }
}

impl Host {
    fn tick(&mut self, now: Time, checker: &mut Checker, slowest_live: &mut Duration) {
        self.drain(checker);
        self.tick_at = self.engine.tick(now);
        while let Some(job) = self.engine.take_job() {
            self.engine.finish_job(job.run(), Duration::ZERO);
            self.tick_at = self.engine.tick(now);
        }
        self.drain(checker);
        let live = self.pending.extract_if(.., |_, (ticket, _)| self.engine.is_live(*ticket));
        for (tag, (_, since)) in live {
            let peers = self.engine.stats().peers.into_iter().filter(|peer| peer.responsive);
            checker.live(self.id, tag, &peers.map(|peer| peer.host.id).chain([self.id]).collect());
            *slowest_live = (now - since).max(*slowest_live);
        }
    }

    fn drain(&mut self, checker: &mut Checker) {
        if self.reading {
            self.engine.drain(|update| checker.delivered(self.id, update));
            checker.drained(self.id);
        }
    }
}
