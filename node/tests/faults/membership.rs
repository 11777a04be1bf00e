//! Hosts that come and go, and what it costs to keep track of them.

use gak::{Demand, Gak, Limits, Map, Registry};
use gak_fabrics::sim::{Network, Preset};
use gak_node::{Config, Delivery, Engine, Event, NodeId, Time};

use crate::cluster::{Cluster, ms};

#[test]
fn a_subscription_is_live_within_50_ms_and_a_silent_host_delays_it_under_a_second() {
    let mut cluster = Cluster::formed(8, "cover", 0);
    cluster.slowest_live = ms(0);
    for tag in 0..40 {
        cluster.subscribe(tag as usize % 8, tag);
        cluster.run(ms(tag));
    }
    cluster.settle();
    assert!(cluster.slowest_live < ms(50), "{:?}", cluster.slowest_live);

    for silent in [5, 0] {
        cluster.pause(silent);
        cluster.subscribe(3, 100 + silent as u64);
        cluster.run(ms(1500));
        assert!((ms(50)..ms(1000)).contains(&cluster.slowest_live), "{:?}", cluster.slowest_live);
        cluster.resume(silent);
        cluster.run(ms(500));
        let before = cluster.checker.deliveries;
        cluster.publish(silent, 100 + silent as u64, Delivery::BestEffort, 8);
        cluster.settle();
        assert_eq!(cluster.checker.deliveries, before + 1, "it has caught up");
    }
}

#[test]
fn two_hundred_hosts_that_start_together_converge_and_then_say_little() {
    const HOSTS: u64 = 200;
    let mut cluster = Cluster::new(Preset::ethernet(4), "cover", 1);
    (0..HOSTS as usize).for_each(|host| cluster.start(host));
    cluster.run(ms(1000));
    assert!(cluster.engines().all(|e| e.is_settled() && e.hosts().len() == HOSTS as usize));
    let forming = cluster.totals();
    assert!(forming.control_sends < 3 * HOSTS * HOSTS, "{} packets", forming.control_sends);
    cluster.run(ms(3000));
    let idle = cluster.totals() - forming;
    assert!(idle.accesses() < 3 * 5 * HOSTS, "{} accesses in three seconds", idle.accesses());
}

#[test]
fn a_host_that_restarts_on_the_same_address_is_heard_and_reached() {
    let mut cluster = Cluster::formed(3, "cover", 1);
    cluster.chatter(ms(1000), Delivery::Reliable);
    let old = cluster.host(1).id;
    cluster.crash(1);
    cluster.start(1);
    cluster.subscribe(1, 0);
    for delivery in [Delivery::BestEffort, Delivery::Reliable] {
        cluster.chatter(ms(1500), delivery);
    }
    cluster.settle();
    cluster.checker.check_complete();
    let new = cluster.host(1).id;
    let events: Vec<_> = std::iter::from_fn(|| cluster.host(0).engine.next_event()).collect();
    assert!(events.contains(&Event::HostJoined(new)) && events.contains(&Event::HostLeft(old)));
    assert!(cluster.stats(1).totals.deliveries > 300);
}

#[test]
fn the_next_host_plans_when_the_planner_dies_and_a_newcomer_follows_the_swapped_gak() {
    let mut cluster = Cluster::formed(4, "cover", 1);
    cluster.set_gak(2, "round-robin");
    cluster.settle();
    cluster.crash(0);
    cluster.start_as(4, 0);
    cluster.chatter(ms(8000), Delivery::BestEffort);
    cluster.settle();
    let planner = cluster.host(4).id;
    for stats in cluster.engines().map(Engine::stats) {
        assert_eq!((stats.gak.as_str(), stats.planner), ("round-robin", planner));
    }
    cluster.checker.check_complete();
}

#[test]
fn a_host_that_has_just_died_delays_a_newcomer_under_a_second() {
    for dead in [0, 2] {
        let mut cluster = Cluster::formed(3, "cover", 1);
        cluster.crash(dead);
        cluster.start(3);
        cluster.run_until(ms(900), |cluster| cluster.is_running(3));
    }
}

#[test]
fn a_long_round_trip_does_not_make_hosts_give_up_on_the_aggregator() {
    let control_accesses = |latency| {
        let mut preset = Preset::ethernet(4);
        preset.latency = latency;
        let mut cluster = Cluster::new(preset, "cover", 1);
        cluster.form(16, 0);
        cluster.run(ms(3000));
        let before = cluster.totals();
        for tag in 0..5 {
            (0..16).for_each(|host| cluster.subscribe(host, tag));
            cluster.run(ms(1000));
        }
        (cluster.totals() - before).accesses()
    };
    let (near, far) = (control_accesses(ms(1)), control_accesses(ms(150)));
    assert!(far < 2 * near, "{far} accesses against {near}");
}

#[test]
fn thirty_thousand_scattered_tags_reach_a_newcomer_through_loss() {
    let mut cluster = Cluster::formed(2, "cover", 0);
    let tag = |n: u64| gak::Tag(n.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    (1..30_000).for_each(|n| cluster.host(1).engine.subscribe(tag(n)..=tag(n)));
    cluster.subscribe(1, 0);
    cluster.network.set_loss(0.05);
    cluster.start(2);
    cluster.settle();
    cluster.network.heal();
    for publisher in [0, 2] {
        assert!(cluster.publish(publisher, 0, Delivery::BestEffort, 8));
    }
    cluster.settle();
    assert_eq!((cluster.checker.deliveries, cluster.stats(1).subscriptions), (2, 30_000));
}

#[test]
fn a_gak_that_panics_or_breaks_the_limits_changes_nothing() {
    struct Broken(bool);
    impl Gak for Broken {
        fn initial(&mut self, _: &Limits) -> Map {
            Map::unicast()
        }
        fn replans(&self) -> bool {
            true
        }
        fn replan(&mut self, _: &Demand, _: &Map) -> Option<Map> {
            assert!(!self.0, "this GAK panics on purpose");
            Some(Map::by_destination(vec![Default::default(); 99]))
        }
    }
    for panics in [false, true] {
        let (mut config, mut registry) = (Config::new("broken"), Registry::default());
        config.gak = Some("broken".into());
        registry.register("broken", move || Box::new(Broken(panics)));
        let fabric = Network::new(Preset::ethernet(4), 1).attach();
        let mut engine = Engine::new(&config, registry, NodeId(1), fabric, Time::ZERO).unwrap();
        let mut now = Time::ZERO;
        while now < Time::ZERO + ms(6000) {
            let next = engine.tick(now);
            match engine.take_job() {
                Some(job) => engine.finish_job(job.run(), ms(0)),
                None => now = next,
            }
        }
        assert!(engine.totals().replans > 2);
        assert_eq!(engine.map().0, Map::unicast());
    }
}

#[test]
fn damaged_frames_are_counted_and_never_panic() {
    let mut cluster = Cluster::new(Preset::ethernet(4), "shuffle", 1);
    cluster.config.replan_interval = ms(100);
    cluster.form(4, 2);
    // A paused host's socket collects real frames of every kind, to be damaged.
    let mut frames = Vec::new();
    for delivery in [Delivery::Reliable, Delivery::BestEffort] {
        cluster.pause(3);
        cluster.subscribe(1, 7);
        cluster.publish(0, 0, delivery, 5000);
        cluster.chatter(ms(400), delivery);
        frames.extend(cluster.host(3).paused.clone().unwrap());
        cluster.resume(3);
    }
    let (mut random, mut now) = (fastrand::Rng::with_seed(1), cluster.now());
    let engine = &mut cluster.host(3).engine;
    for _ in 0..20_000 {
        let mut frame = frames[random.usize(..frames.len())].clone();
        for _ in 0..random.u8(1..4) {
            // The sender's id is spared, or most frames would only introduce new hosts.
            let at = random.usize(15..frame.len().min(120));
            frame[at] = [0, 0xff, 0x80, random.u8(..)][random.usize(..4)];
        }
        now = now + ms(1);
        if engine.handle(now, &frame) {
            engine.tick(now);
        }
        engine.drain(|_| {});
    }
    let malformed = engine.stats().drops.into_iter().find(|(reason, _)| reason == "malformed");
    assert!(malformed.unwrap().1 > 1000);
}
