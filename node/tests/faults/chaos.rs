//! Random runs: applications, maps and faults all change at once.

use std::panic::catch_unwind;

use gak_fabrics::sim::{Outage, Preset};
use gak_node::{ChannelId, Delivery, Totals};

use crate::cluster::{Cluster, ms};

const GAKS: [&str; 7] =
    ["shuffle", "shuffle", "cover", "broadcast", "round-robin", "unicast", "greedy-feedback"];
const TAGS: u64 = 10;
/// The time that a cluster gets to recover from any fault.
const HEALING_MS: u64 = 4000;

struct Chaos {
    cluster: Cluster,
    random: fastrand::Rng,
    faults: Vec<String>,
}

impl Drop for Chaos {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("after {:#?}", self.faults);
        }
    }
}

impl Chaos {
    fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut preset = Preset::ethernet(random.u16(1..=5));
        preset.limits.point_to_point = random.u8(..12) == 0;
        preset.max_datagram = [512, 1232, 1472, 8972][random.usize(..4)];
        preset.latency = ms(1) * random.u32(1..=100) / 20;
        preset.join_latency = ms(random.u64(..80));
        let mut cluster = Cluster::new(preset, GAKS[random.usize(..GAKS.len())], seed);
        cluster.config.replan_interval = ms(random.u64(50..500));
        cluster.config.host_timeout = ms(random.u64(2500..5000));
        cluster.config.stall_timeout = ms(random.u64(200..2000));
        cluster.config.reliable_buffer_bytes = 64 << random.usize(10..14);
        cluster.form(random.usize(3..=6), 4);
        Self { cluster, random, faults: Vec::new() }
    }

    fn any_host(&mut self) -> usize {
        self.random.usize(..self.cluster.hosts.len())
    }

    /// Lets the applications run, with hosts starting, leaving and crashing if `churn` is set.
    fn work(&mut self, span_ms: u64, churn: bool) {
        let end = self.cluster.now() + ms(span_ms);
        while self.cluster.now() < end {
            let (host, tag) = (self.any_host(), self.random.u64(..TAGS));
            let Self { cluster, random, .. } = self;
            let may_stop = churn && cluster.engines().count() > 2;
            let len =
                if random.u8(..30) == 0 { random.usize(8..20_000) } else { random.usize(8..200) };
            match random.u16(..1000) {
                ..50 if churn && cluster.hosts[host].is_none() => {
                    cluster.start_as(host, random.u64(..10))
                }
                _ if !cluster.is_running(host) => {}
                ..80 => cluster.subscribe(host, tag),
                80..130 => cluster.unsubscribe(host, tag),
                130..134 => cluster.set_gak(host, GAKS[random.usize(..GAKS.len())]),
                134..136 if may_stop => cluster.crash(host),
                136..138 if may_stop => cluster.leave(host),
                138..158 => _ = cluster.burst(host, burst(random)),
                158..600 => _ = cluster.publish(host, tag, Delivery::BestEffort, len),
                _ => _ = cluster.publish(host, tag, Delivery::Reliable, len),
            }
            cluster.run(ms(1) * random.u32(..1000) / 50);
        }
    }

    fn add_fault(&mut self) {
        let (a, b, channel) = (self.any_host(), self.any_host(), ChannelId(self.random.u16(..3)));
        let (hosts, network) = (self.cluster.hosts.len(), self.cluster.network.clone());
        let fault = self.random.u8(..11);
        self.faults.push(format!("{:?}: fault {fault} with hosts {a} and {b}", network.now()));
        match fault {
            0 | 1 => network.set_loss(self.random.f64() * 0.3),
            2 => network.set_jitter(ms(self.random.u64(..200))),
            3 => network.block(a, b),
            4 => (0..hosts).for_each(|other| network.block(a, other)),
            5 => (0..hosts).for_each(|other| network.block(other, a)),
            6 => {
                for (x, y) in (0..a).flat_map(|x| (a..hosts).map(move |y| (x, y))) {
                    network.block(x, y);
                    network.block(y, x);
                }
            }
            7 | 8 => {
                let outages =
                    [Outage::Everywhere, Outage::To(a), Outage::From(a), Outage::Channel(channel)];
                network.break_multicast(outages[self.random.usize(..outages.len())]);
            }
            9 => network.forget_memberships(),
            _ if self.cluster.hosts[a].is_some() => self.cluster.pause(a),
            _ => {}
        }
    }

    fn finish(mut self) -> Totals {
        self.cluster.run(ms(1000));
        self.cluster
            .set_gak((0..).find(|&host| self.cluster.is_running(host)).unwrap(), "broadcast");
        self.cluster.run(ms(1000));
        self.cluster.settle();
        self.cluster.checker.check_complete();
        assert!(self.cluster.checker.deliveries > 100, "the run exercised nothing");
        self.cluster.totals()
    }
}

/// A simulation frame's updates, in runs that share a tag or a delivery.
fn burst(random: &mut fastrand::Rng) -> Vec<(u64, Delivery, usize)> {
    let (mut tag, mut reliable) = (random.u64(..TAGS), random.bool());
    let update = |_| {
        if random.u8(..8) == 0 {
            tag = random.u64(..TAGS);
        }
        reliable ^= random.u8(..60) == 0;
        let longest = if random.u8(..20) == 0 { 700 } else { 100 };
        let delivery = if reliable { Delivery::Reliable } else { Delivery::BestEffort };
        (tag, delivery, random.usize(8..longest))
    };
    let mut updates: Vec<_> = (0..140).map(update).collect();
    updates.truncate(random.usize(2..=140));
    updates
}

/// Without loss, nothing may go missing: not as maps change, nor as hosts and planners die.
fn calm(seed: u64) -> Totals {
    let mut chaos = Chaos::new(seed);
    chaos.cluster.network.set_duplication(chaos.random.f64() * 0.2);
    chaos.cluster.network.set_jitter(ms(chaos.random.u64(..5)));
    chaos.work(8000, true);
    chaos.finish()
}

/// Under faults, no reliable update is lost in silence; afterwards, the cluster is whole again.
fn harsh(seed: u64) -> Totals {
    let mut chaos = Chaos::new(seed);
    chaos.work(500, false);
    chaos.cluster.allow_loss();
    chaos.cluster.network.set_duplication(chaos.random.f64() * 0.2);
    for _ in 0..chaos.random.u8(1..5) {
        chaos.add_fault();
        let span_ms = chaos.random.u64(..4000);
        chaos.work(span_ms, true);
    }
    chaos.cluster.network.heal();
    (0..chaos.cluster.hosts.len()).for_each(|host| chaos.cluster.resume(host));
    chaos.cluster.checker.sound_from = chaos.cluster.now() + ms(HEALING_MS);
    chaos.work(HEALING_MS + 1500, false);
    chaos.finish()
}

fn run_seeds(run: fn(u64) -> Totals) {
    let seeds = std::env::var("GAK_SEEDS").unwrap_or_else(|_| "0..12".into());
    let (first, end) = seeds.split_once("..").expect("GAK_SEEDS is a range, such as 7..8");
    let seeds = first.parse::<u64>().unwrap()..end.parse().unwrap();
    let failed: Vec<_> =
        seeds.filter(|&seed| catch_unwind(|| run(seed)).is_err()).take(8).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}

#[test]
fn a_sound_network_loses_and_repeats_nothing_whatever_changes() {
    run_seeds(calm);
}

#[test]
fn faults_lose_nothing_reliable_in_silence_and_the_cluster_heals() {
    run_seeds(harsh);
}

#[test]
fn a_seed_repeats_its_run() {
    assert_eq!(harsh(3), harsh(3));
    assert_ne!(harsh(3), harsh(4));
}
