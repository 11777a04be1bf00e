//! Small cases, held against the best map that exists.

use fastrand::Rng;
use gak::{ChannelId, Demand, HostSet, Limits, Map, Registry, Tag, ValueMap};

use crate::support::{Wire, demand, settle, wire};

/// Every way to fill `places` places with numbers below `base`.
fn tuples(base: u32, places: u32) -> impl Iterator<Item = Vec<u32>> {
    (0..base.pow(places))
        .map(move |code| (0..places).map(|place| code / base.pow(place) % base).collect())
}

/// The fewest accesses of any channels at all, with every update routed in the best way.
fn optimum(demand: &Demand) -> f64 {
    let bits = |hosts: &HostSet| hosts.iter().map(|host| 1_u32 << host.0).sum::<u32>();
    let flows: Vec<_> = demand
        .tags()
        .flat_map(|tag| tag.flows.iter().map(move |flow| (flow, bits(tag.subscribers))))
        .collect();
    let cost = |channels: Vec<u32>| {
        let each = flows.iter().map(|(flow, subscribers)| {
            let others = !(1 << flow.sender.0);
            let routes = (0..1 << channels.len()).map(|taken: u32| {
                let used = (0..).zip(&channels).filter(|(id, _)| taken >> id & 1 == 1);
                let (accesses, left) =
                    used.fold((0, subscribers & others), |(accesses, left), (_, members)| {
                        (accesses + 1 + (members & others).count_ones(), left & !members)
                    });
                accesses + 2 * left.count_ones()
            });
            flow.rate * f64::from(routes.min().unwrap())
        });
        each.sum::<f64>()
    };
    let maps = tuples(1 << demand.hosts(), demand.limits().channels.into());
    maps.filter(|channels| channels.is_sorted()).map(cost).fold(f64::INFINITY, f64::min)
}

/// The best map by value that puts each tag on one of `routes`.
fn best_by_value(demand: &Demand, routes: &[&[u16]]) -> Wire {
    let maps = tuples(routes.len() as u32, demand.tags().len() as u32).map(|picks| {
        let on = |pick: u32| routes[pick as usize].iter().copied().map(ChannelId).collect();
        let table = (0..).map(Tag).zip(picks.into_iter().map(on)).collect();
        Map::ByValue(ValueMap { table, ..ValueMap::default() })
    });
    maps.map(|map| wire(&map, demand)).min_by(|a, b| a.accesses().total_cmp(&b.accesses())).unwrap()
}

/// Zabele and Stanzione's case.
fn three_tags() -> Demand {
    demand(Limits::new(2), &[(4, &[0, 1], 10.0), (4, &[2, 3], 10.0), (4, &[0, 1, 2, 3], 1.0)])
}

#[test]
fn one_channel_for_each_tag_makes_64_receptions_at_best() {
    assert_eq!(best_by_value(&three_tags(), &[&[0], &[1]]).receptions, 64.0);
}

#[test]
fn sending_a_tag_on_two_channels_makes_44_receptions_and_nothing_does_better() {
    let best = best_by_value(&three_tags(), &[&[0], &[1], &[0, 1]]);
    assert_eq!(best, Wire { sends: 22.0, receptions: 44.0, false_hits: 0.0 });
    assert_eq!(optimum(&three_tags()), best.accesses());
}

#[test]
fn cover_finds_the_44_receptions() {
    let demand = three_tags();
    let found = wire(&settle("cover", &demand), &demand);
    assert_eq!(found, Wire { sends: 22.0, receptions: 44.0, false_hits: 0.0 });
}

/// Rates are high, so that the cost of a change of map does not come into it.
fn small_case(seed: u64, channels: u16) -> Demand {
    let mut rng = Rng::with_seed(seed);
    let subscribers: Vec<Vec<u16>> =
        (0..6).map(|_| (0..5).filter(|_| rng.u8(..5) < 3).collect()).collect();
    let row =
        |tag: usize| (rng.u16(..5), subscribers[tag].as_slice(), f64::from(rng.u32(1..20) * 1000));
    demand(Limits::new(channels), &(0..6).map(row).collect::<Vec<_>>())
}

#[test]
fn no_gak_beats_the_optimum_and_cover_comes_close() {
    let registry = Registry::default();
    let mut excesses = Vec::new();
    for seed in 0..60 {
        let demand = small_case(seed, 1 + seed as u16 % 3);
        let least = optimum(&demand);
        for name in registry.names().filter(|&name| name != "static") {
            let excess = wire(&settle(name, &demand), &demand).accesses() / least - 1.0;
            assert!(excess >= 0.0, "{name}, seed {seed}");
            excesses.extend((name == "cover").then_some(excess));
        }
    }
    let exact = excesses.iter().filter(|&&excess| excess == 0.0).count();
    assert!(exact >= 55 && excesses.iter().all(|&excess| excess < 0.05), "{exact}: {excesses:?}");
}

#[test]
fn k_means_comes_close_to_the_best_map_by_value() {
    let excesses = (0..30).map(|seed| {
        let demand = small_case(seed, 2);
        let least = best_by_value(&demand, &[&[], &[0], &[1]]).accesses();
        wire(&settle("k-means", &demand), &demand).accesses() / least - 1.0
    });
    let excesses: Vec<_> = excesses.collect();
    assert!(excesses.iter().all(|excess| (0.0..0.03).contains(excess)), "{excesses:?}");
}
