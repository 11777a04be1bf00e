//! When the default GAK changes its map, and when it leaves it alone.

use fastrand::Rng;
use gak::{Costs, Demand, Limits, Map, Registry};

use crate::support::{create, demand, hosts, members, random_demand, settle, wire};

/// The maps that `cover` adopts over these demands.
fn adopted(demands: impl IntoIterator<Item = Demand>) -> Vec<Map> {
    let (mut gak, mut maps) = (Registry::default().create("cover").unwrap(), Vec::new());
    for demand in demands {
        let next = gak.replan(&demand, maps.last().unwrap_or(&Map::unicast()));
        maps.extend(next);
    }
    maps
}

#[test]
fn a_car_park_gets_one_channel_once() {
    let (mut rng, everyone) = (Rng::with_seed(4), Vec::from_iter(0..64));
    let noisy = |_| {
        let row = |number: u16| (number % 64, everyone.as_slice(), rng.u32(1..80).into());
        demand(Limits::new(64), &(0..256).map(row).collect::<Vec<_>>())
    };
    assert_eq!(adopted((0..30).map(noisy)), [Map::by_destination(vec![hosts(0..64)])]);
}

#[test]
fn a_trickle_is_not_worth_a_map_until_it_has_lasted() {
    let trickle = demand(Limits::new(8), &[(0, &[1, 2, 3], 1.0)]);
    assert_eq!(adopted(vec![trickle.clone(); 5]), []);
    assert_eq!(adopted(vec![trickle; 60]).len(), 1);
}

#[test]
fn a_change_in_one_group_leaves_the_other_channels_as_they_are() {
    let with = |last: &[u16]| {
        demand(
            Limits::new(3),
            &[
                (0, &[0, 1, 2, 3], 500.0),
                (4, &[4, 5, 6, 7], 900.0),
                (8, last, 700.0),
                (12, &[], 1.0),
            ],
        )
    };
    let (before, after) = (with(&[8, 9, 10, 11]), with(&[8, 9, 10, 11, 12]));
    let maps = adopted([before.clone(), after.clone()]);
    let mut expected = members(&maps[0], &before);
    *expected.iter_mut().find(|members| **members == hosts(8..12)).unwrap() = hosts(8..13);
    assert_eq!(members(&maps[1], &after), expected);
}

#[test]
fn groups_that_take_turns_are_not_chased() {
    // One channel, and two groups that are busy in turn: the last second is the worst guide.
    let turn = |second: usize| {
        let rates = [[900.0, 0.0], [0.0, 500.0]][second % 2];
        demand(Limits::new(1), &[(0, &[1, 2, 3, 4], rates[0]), (5, &[6, 7, 8, 9], rates[1])])
    };
    let maps = adopted((0..40).map(turn));
    assert!(maps.len() <= 5, "{} maps", maps.len());
    assert_eq!(maps.last(), Some(&Map::by_destination(vec![hosts(1..5)])));
}

#[test]
fn a_lasting_shift_is_followed_at_once() {
    let phase = |group: &[u16]| demand(Limits::new(1), &[(0, group, 500.0), (9, &[], 1.0)]);
    let maps = adopted(vec![phase(&[1, 2, 3, 4]); 20].into_iter().chain([phase(&[5, 6, 7, 8])]));
    assert_eq!(maps.last(), Some(&Map::by_destination(vec![hosts(5..9)])));
}

#[test]
fn hosts_with_no_membership_to_spare_are_regrouped() {
    let mut limits = Limits::new(4);
    limits.memberships_per_host = 1;
    let rows = demand(limits, &[(0, &[0, 1, 2, 3], 500.0), (4, &[4, 5, 6, 7], 500.0)]);
    let columns = demand(limits, &[(0, &[0, 2, 4, 6], 500.0), (1, &[1, 3, 5, 7], 500.0)]);
    let maps = adopted([rows, columns.clone()]);
    assert_eq!(wire(maps.last().unwrap(), &columns).accesses(), 4000.0);
}

#[test]
fn dear_joins_hold_a_map_back() {
    let cheap = demand(Limits::new(1), &[(0, &[1, 2, 3], 100.0)]);
    let costs = Costs { join_ns: 1000.0, ..Costs::UNIT };
    let dear =
        Demand::new(*cheap.limits(), costs, cheap.interest().to_vec(), cheap.flows().to_vec());
    assert!(create("cover", &cheap).replan(&cheap, &Map::unicast()).is_some());
    assert!(create("cover", &dear).replan(&dear, &Map::unicast()).is_none());
}

#[test]
fn no_other_gak_is_a_point_better() {
    let (mut rng, registry) = (Rng::with_seed(5), Registry::default());
    for (hosts, channels) in [(8, 1), (8, 4), (16, 2), (16, 16), (40, 8), (140, 8)] {
        let demand = random_demand(&mut rng, Limits::new(channels), Costs::UNIT, hosts, 60);
        let ours = wire(&settle("cover", &demand), &demand).accesses();
        for name in registry.names().filter(|&name| name != "static") {
            let theirs = wire(&settle(name, &demand), &demand).accesses();
            assert!(
                ours <= 1.01 * theirs,
                "{name}, {hosts} hosts, K = {channels}: {ours} > {theirs}"
            );
        }
    }
}
