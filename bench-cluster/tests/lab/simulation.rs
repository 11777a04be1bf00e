use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use gak::{Registry, Tag};
use gak_bench_cluster::{
    Counts, Detail, Event, Movement, NetworkKind, Op, Outcome, Paintball, Simulation, Trace,
    Tracing,
};
use gak_node::Config;
use serde_json::{Value, json};

const MS: Duration = Duration::from_millis(1);

/// Five hosts whose interests overlap, and change every second.
fn game() -> Trace {
    let mut rules = Paintball::default();
    (rules.entities, rules.hosts, rules.unit_size, rules.side_m) = (100, 5, 10, 40_000.0);
    (rules.fast, rules.fast_speed, rules.fast_range_m) = (0.05, 3000.0, 3000.0);
    Movement::Paintball(rules).trace(&Tracing::default(), Some(4)).unwrap()
}

fn config(gak: &str, channels: u16) -> Config {
    let mut config = Config::default();
    (config.gak, config.channels) = (Some(gak.into()), channels);
    config
}

fn run(trace: &Trace, gak: &str, change: impl FnOnce(&mut Simulation)) -> Outcome {
    let mut simulation = Simulation::default();
    change(&mut simulation);
    simulation.run(trace, &config(gak, 4), |_| {}).unwrap().outcome
}

fn rows<'a>(json: &'a Value, table: &str) -> &'a [Value] {
    json[table].as_array().unwrap()
}

fn sum(rows: &[Value], key: &str) -> u64 {
    rows.iter().map(|row| row[key].as_u64().unwrap()).sum()
}

/// For each update, the other hosts that want a tag which `shares` its channel.
fn audiences(trace: &Trace, shares: impl Fn(Tag, Tag) -> bool) -> Vec<u64> {
    let (mut wanted, mut audiences) = (HashSet::new(), Vec::new());
    for Event { host, op, tag, .. } in trace.events() {
        match op {
            Op::Sub => drop(wanted.insert((host, tag))),
            Op::Unsub => drop(wanted.remove(&(host, tag))),
            Op::Pub => {
                let others =
                    wanted.iter().filter(|(other, own)| *other != host && shares(*own, tag));
                audiences
                    .push(others.map(|(other, _)| other).collect::<BTreeSet<_>>().len() as u64);
            }
        }
    }
    audiences
}

#[test]
fn stateless_gaks_make_exactly_the_sends_and_receptions_that_their_rules_imply() {
    let trace = game();
    let wanting = audiences(&trace, |a, b| a == b);
    let (updates, deliveries) = (trace.updates(), wanting.iter().sum::<u64>());
    let wanted = wanting.iter().filter(|hosts| **hosts > 0).count() as u64;
    assert!(0 < wanted && wanted < updates.min(deliveries));
    for (gak, sends, receptions) in [
        ("oracle", wanted, deliveries),
        ("unicast", deliveries, deliveries),
        ("broadcast", updates, 4 * updates),
        ("round-robin", updates, audiences(&trace, |a, b| a.0 % 4 == b.0 % 4).iter().sum()),
    ] {
        let outcome = run(&trace, gak, |_| {});
        let node = outcome.figures.counts.node;
        assert_eq!((node.sends, node.receptions), (sends, receptions), "{gak}");
        assert_eq!((node.deliveries, node.false_hits), (deliveries, receptions - deliveries));
        let accesses = sends + receptions + node.control_sends + node.control_receptions;
        assert_eq!(outcome.efficiency(), (wanted + deliveries) as f64 / accesses as f64);
    }
}

#[test]
fn every_gak_delivers_exactly_on_every_kind_of_fabric() {
    let (trace, registry) = (game(), Registry::default());
    let deliveries: u64 = audiences(&trace, |a, b| a == b).iter().sum();
    for (gak, turn) in registry.names().filter(|gak| *gak != "static").zip(0..) {
        for ((name, network), shift) in NetworkKind::ALL.into_iter().zip(0..) {
            let mut simulation = Simulation::default();
            simulation.network = network;
            let config = config(gak, [1, 3, 16][(turn + shift) % 3]);
            let outcome = simulation.run(&trace, &config, |_| {}).unwrap().outcome;
            let counts = outcome.figures.counts;
            assert!(outcome.is_exact(), "{gak} on {name}: {counts:?}");
            assert_eq!(counts.node.deliveries, deliveries, "{gak} on {name}");
        }
    }
}

#[test]
fn the_seed_decides_the_run() {
    let (trace, mut simulation) = (game(), Simulation::default());
    (simulation.loss, simulation.jitter, simulation.method.detail) = (0.05, MS, Detail::Bucket);
    let run = |seed| {
        let mut config = config("cover", 4);
        config.seed = seed;
        let mut outcome = simulation.run(&trace, &config, |_| {}).unwrap().outcome;
        outcome.forget_timing();
        outcome
    };
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn buckets_hosts_channels_pairs_and_tags_each_add_up_to_the_total() {
    let outcome =
        run(&game(), "round-robin", |simulation| simulation.method.detail = Detail::Bucket);
    let (total, json) = (outcome.figures.counts, json!(outcome));
    for table in ["buckets", "by_host"] {
        let mut sum = Counts::default();
        for row in rows(&json, table) {
            sum += serde_json::from_value(row.clone()).unwrap();
        }
        assert_eq!(sum, total, "{table}");
    }
    let false_hits = |bucket| sum(rows(bucket, "by_channel"), "false_hits");
    assert_eq!(rows(&json, "buckets").iter().map(false_hits).sum::<u64>(), total.node.false_hits);
    assert_eq!(sum(rows(&json, "by_channel"), "joins"), total.node.joins);
    assert_eq!(sum(rows(&json, "by_pair"), "received"), total.node.deliveries);
    assert!(rows(&json, "by_pair").iter().all(|pair| pair["sent"] == pair["received"]));
    let rates = rows(&json, "by_tag").iter().map(|tag| tag["production_rate"].as_f64().unwrap());
    assert_eq!(rates.sum::<f64>(), 100.0);
    assert_eq!(outcome.figures.latency.unwrap().max_us, 50);
}

#[test]
fn loss_shows_as_missed_updates_unless_they_are_reliable() {
    let trace = game();
    let deliveries: u64 = audiences(&trace, |a, b| a == b).iter().sum();
    let lossy = |reliable| {
        run(&trace, "cover", |simulation| {
            (simulation.loss, simulation.hold) = (0.1, true);
            (simulation.method.reliable, simulation.method.detail) = (reliable, Detail::Run);
        })
    };
    let (best_effort, reliable) = (lossy(false), lossy(true));
    let counts = best_effort.figures.counts;
    assert!(counts.missed > 0 && !best_effort.is_exact());
    assert_eq!(counts.missed + counts.node.deliveries, deliveries);
    let json = json!(best_effort);
    assert!(sum(rows(&json, "by_pair"), "sent") > sum(rows(&json, "by_pair"), "received"));
    assert!(reliable.is_exact() && reliable.figures.counts.node.retransmissions > 0);
}

#[test]
fn an_update_that_races_a_subscription_is_missed_unless_the_clock_is_held() {
    let text = b"time_us,host,op,tag\n0,1,sub,5\n0,2,pub,5\n500000,2,pub,5\n500001,1,unsub,5\n";
    let trace = Trace::parse(text).unwrap();
    assert_eq!(run(&trace, "unicast", |_| {}).figures.counts.missed, 2);
    let held = run(&trace, "unicast", |simulation| simulation.hold = true);
    assert!(held.is_exact() && held.slip_s > 0.0);
    assert_eq!(held.figures.counts.node.deliveries, 2);
}

#[test]
fn over_a_wan_subscribing_ahead_saves_updates_and_costs_traffic() {
    let trace = game();
    let over_wan = |margin| {
        let outcome = run(&trace, "unicast", |s| (s.wan_latency, s.margin) = (150 * MS, margin));
        outcome.figures.counts
    };
    let (late, ahead) = (over_wan(Duration::ZERO), over_wan(900 * MS));
    assert!(late.missed > 0 && ahead.missed == 0, "{late:?} {ahead:?}");
    assert!(ahead.unexpected > late.unexpected && ahead.node.sends > late.node.sends);
    assert_eq!(ahead.node.oracle_accesses, late.node.oracle_accesses);
}

#[test]
fn bundling_saves_packets_and_costs_latency() {
    let trace = game();
    let [lone, bundled] = [0, 40].map(|ms| run(&trace, "broadcast", |s| s.bundle = ms * MS));
    let [before, after] = [&lone, &bundled].map(|outcome| outcome.figures.counts.node);
    assert!(bundled.is_exact() && before.sends == after.sends);
    assert!(before.data_packets_sent == before.sends && after.data_packets_sent < after.sends / 2);
    assert!(bundled.figures.latency.unwrap().p50_us > 1000);
}

#[test]
fn exported_maps_and_profiles_serve_a_later_run() {
    let (trace, folder) = (game(), tempfile::tempdir().unwrap());
    let simulation = Simulation::default();
    let planned = simulation.run(&trace, &config("greedy", 4), |_| {}).unwrap();
    let (mut from_map, mut from_profile) = (config("static", 4), config("greedy", 4));
    let (map, profile) = (folder.path().join("map"), folder.path().join("profile"));
    std::fs::write(&map, planned.maps.unwrap().to_json()).unwrap();
    std::fs::write(&profile, trace.profile(None).to_json()).unwrap();
    (from_map.map, from_profile.profile) = (Some(map), Some(profile));
    for config in [from_map, from_profile] {
        let again = simulation.run(&trace, &config, |_| {}).unwrap().outcome;
        assert_eq!(again.figures.state_traffic, planned.outcome.figures.state_traffic);
    }
}
