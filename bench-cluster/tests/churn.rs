//! Counting live bytes takes over the allocator, so this test has a binary to itself.

use std::alloc::System;
use std::time::Duration;

use gak::Registry;
use gak_fabrics::sim::{Network, Preset};
use gak_node::{Config, Delivery, Engine, NodeId, Tag, Time};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const STAYERS: usize = 3;
const SEATS: usize = STAYERS + 4;
const STEP: Duration = Duration::from_millis(125);
const VISITS_A_MINUTE: u64 = 240;

/// Three hosts that stay, and seats that visitors take in turn, on virtual time.
struct Cluster {
    network: Network,
    /// Each with when it is next due.
    hosts: Vec<Option<(Engine, Time)>>,
    started: u64,
}

impl Cluster {
    fn new() -> Self {
        let network = Network::new(Preset::ethernet(Config::default().channels), 1);
        (0..SEATS).for_each(|_| drop(network.attach()));
        let mut cluster = Self { network, hosts: (0..SEATS).map(|_| None).collect(), started: 0 };
        (0..STAYERS).for_each(|seat| cluster.start(seat, &[0, 1, 2, 3, 8]));
        cluster
    }

    fn start(&mut self, seat: usize, tags: &[u64]) {
        self.started += 1;
        let (id, now) = (NodeId(self.started << 32 | self.started), self.network.now());
        let fabric = self.network.reattach(seat);
        let engine = Engine::new(&Config::new("churn"), Registry::default(), id, fabric, now);
        let mut engine = engine.unwrap();
        tags.iter().for_each(|&tag| engine.subscribe(Tag(tag)..=Tag(tag)));
        self.hosts[seat] = Some((engine, now));
    }

    /// One visitor in sixteen crashes, and the rest say goodbye.
    fn replace_a_visitor(&mut self) {
        let (visit, now) = (self.started, self.network.now());
        let seat = STAYERS + visit as usize % (SEATS - STAYERS);
        if let Some((mut visitor, _)) = self.hosts[seat].take().filter(|_| visit % 16 != 0) {
            visitor.leave(now);
        }
        self.start(seat, &[visit % 8, visit / 8 % 8, 8 + visit % 2]);
        self.step();
        self.step();
    }

    fn step(&mut self) {
        let (network, hosts) = (&self.network, &mut self.hosts);
        let (start, end) = (network.now(), network.now() + STEP);
        for (engine, due) in hosts.iter_mut().flatten() {
            let turn = start.0 / STEP.as_nanos() as u64;
            _ = engine.publish(Tag(turn % 8), &[7; 144], Delivery::BestEffort);
            _ = engine.publish(Tag(8 + turn % 2), &[7; 3000], Delivery::Reliable);
            engine.drain(|_| {});
            while engine.next_event().is_some() {}
            *due = start;
        }
        while network.now() < end {
            let dues = hosts.iter().flatten().map(|&(_, due)| due);
            let now = dues.fold(end.min(network.next_arrival()), Time::min).max(network.now());
            network.advance(now, |at, seat, datagram| {
                if let Some((engine, due)) = &mut hosts[seat]
                    && engine.handle(at, datagram)
                {
                    *due = at;
                }
            });
            for (engine, due) in hosts.iter_mut().flatten().filter(|(_, due)| *due <= now) {
                *due = engine.tick(now);
                while let Some(job) = engine.take_job() {
                    engine.finish_job(job.run(), Duration::ZERO);
                    *due = engine.tick(now);
                }
            }
        }
    }

    /// Runs for some minutes, and returns the most bytes that were live at the end of one.
    fn churn(&mut self, minutes: u64) -> usize {
        let minute = |_| {
            (0..VISITS_A_MINUTE).for_each(|_| self.replace_a_visitor());
            let stats = ALLOCATOR.stats();
            stats.bytes_allocated - stats.bytes_deallocated
        };
        (0..minutes).map(minute).max().unwrap()
    }
}

#[test]
#[ignore = "takes half a minute, with --release"]
fn hosts_that_come_and_go_leave_nothing_behind() {
    let mut cluster = Cluster::new();
    // A node remembers up to 1,024 hosts that crashed, and here that many take over an hour.
    let (early, settled, late) = (cluster.churn(15), cluster.churn(105), cluster.churn(100));
    println!("live bytes by 15 minutes: {early}; by 120: {settled}; by 220: {late}");
    let visits = 100 * VISITS_A_MINUTE as usize;
    assert!(late < settled + visits, "that is over a byte for each visitor");
}
