//! What holds for every GAK, on every kind of fabric, as demand and hosts change.

use std::time::Duration;

use fastrand::Rng;
use gak::{Costs, Demand, HostId, Limits, Map, MapFile, Options, Profile, Registry, Tag, cover};

use crate::support::{members, random_demand};

const TAGS: u64 = 24;

fn random_limits(rng: &mut Rng) -> Limits {
    let mut limits = Limits::new(rng.choice([0, 1, 1, 2, 3, 8, 40]).unwrap());
    limits.memberships_per_host = rng.choice([0, 1, 2, 5, u16::MAX, u16::MAX, u16::MAX]).unwrap();
    limits.producers_per_channel = rng.choice([1, 2, u16::MAX, u16::MAX]).unwrap();
    limits.point_to_point = rng.u8(..12) == 0;
    limits
}

/// Runs each GAK through a case, and returns every map that it held, with the demand of the time.
fn run(seed: u64) -> Vec<(String, Map, Demand)> {
    let mut rng = Rng::with_seed(seed);
    let limits = random_limits(&mut rng);
    let mut price = || rng.choice([0.0, 1.0, 1.0, 1.0, 30.0]).unwrap();
    let costs = Costs {
        send_packet_ns: price(),
        receive_packet_ns: price(),
        send_update_ns: price(),
        join_ns: price(),
        ..Costs::UNIT
    };
    let mut count = rng.choice([1, 2, 5, 9, 9, 20, 135]).unwrap();
    let mut demand = |second| {
        count = (count + rng.u16(..3)).max(2) - 1;
        random_demand(&mut rng, limits, costs, count, TAGS)
            .with_elapsed(Duration::from_secs(second))
    };
    let demands: Vec<_> = (0..4).map(&mut demand).collect();

    // The file's maps were made for a roomier fabric and more hosts.
    let roomy = random_demand(&mut rng, Limits::new(16), Costs::UNIT, 12, TAGS);
    let mut exported =
        ["k-means", "dynamic-producers"].map(|name| crate::support::settle(name, &roomy));
    rng.shuffle(&mut exported);
    let [first, second] = exported;
    let mut options = Options::default();
    options.seed = seed;
    options.profile =
        Some(Profile::new(&demands[0]).with_phase(Duration::from_secs(2), &demands[2]));
    options.map = Some(MapFile::new(first).with_phase(Duration::from_secs(2), second));
    let registry = Registry::new(options);

    let mut held = Vec::<(String, Map, Demand)>::new();
    for name in registry.names() {
        let mut gak = registry.create(name).unwrap();
        // After a swap or a new planner, a GAK replans from a map that another one made.
        let inherited = held.last().filter(|_| gak.replans() && rng.bool());
        let mut map = inherited.map_or_else(|| gak.initial(&limits), |last| last.1.clone());
        held.push((name.to_owned(), map.clone(), demands[0].clone()));
        let replans = if gak.replans() { demands.as_slice() } else { &[] };
        for demand in replans {
            map = gak.replan(demand, &map).unwrap_or(map);
            held.push((name.to_owned(), map.clone(), demand.clone()));
        }
    }
    held
}

#[test]
fn every_gak_keeps_the_limits_and_excludes_no_subscriber() {
    for seed in 0..100 {
        for (name, map, demand) in run(seed) {
            let case = format!("{name}, seed {seed}, {:?}", demand.limits());
            assert_within_limits(&map, &demand, &case);
            assert_no_false_exclusion(&map, &demand, &case);
        }
    }
}

fn assert_within_limits(map: &Map, demand: &Demand, case: &str) {
    let limits = demand.limits();
    assert_eq!(map.check(limits), Ok(()), "{case}");
    let everyone = || (0..demand.hosts() as u16).map(HostId);
    for (host, interest) in everyone().zip(demand.interest()) {
        let joins = map.joins(host, interest);
        assert!(joins.len() <= limits.memberships_per_host.into(), "{case}");
        assert!(joins.is_empty() || !limits.point_to_point, "{case}");
        for channel in joins {
            assert!(channel.0 < limits.channels, "{case}");
            let producers = everyone().filter(|&host| map.may_send(host, channel)).count();
            assert!(producers <= limits.producers_per_channel.into(), "{case}");
        }
    }
}

/// Whoever a sender counts on a channel to reach has really joined it.
fn assert_no_false_exclusion(map: &Map, demand: &Demand, case: &str) {
    let joined = members(map, demand);
    match map {
        // Tags that nobody has published yet count too.
        Map::ByValue(map) => {
            for tag in (0..2 * TAGS).chain([u64::MAX]).map(Tag) {
                let channels = map.channels(tag);
                for (host, interest) in (0..).map(HostId).zip(demand.interest()) {
                    let hears = channels.iter().any(|id| joined[id.index()].contains(host));
                    assert!(hears || channels.is_empty() || !interest.contains(tag), "{case}");
                }
            }
        }
        Map::ByDestination(planned) => {
            for (tag, flow) in
                demand.tags().flat_map(|tag| tag.flows.iter().map(move |flow| (tag, flow)))
            {
                let mut wanted = tag.subscribers.clone();
                wanted.remove(flow.sender);
                let (mut by_unicast, mut unreached) = (wanted.clone(), wanted.clone());
                let usable = |channel| map.may_send(flow.sender, channel);
                for channel in cover(&planned.members, &wanted, flow.sender, 1.0, 1.0, usable) {
                    assert!(usable(channel), "{case}");
                    by_unicast.subtract(&planned.members[channel.index()]);
                    unreached.subtract(&joined[channel.index()]);
                }
                assert_eq!(unreached, by_unicast, "{case}");
            }
        }
    }
}

#[test]
fn a_seed_repeats_every_map() {
    for seed in 200..210 {
        let maps =
            |seed| run(seed).into_iter().map(|(name, map, _)| (name, map)).collect::<Vec<_>>();
        assert_eq!(maps(seed), maps(seed), "seed {seed}");
    }
}

#[test]
fn every_map_survives_export_and_import() {
    for (name, map, _) in (300..310).flat_map(run) {
        let file = MapFile::new(map);
        assert_eq!(MapFile::from_json(&file.to_json()), Ok(file), "{name}");
    }
}
