//! Each GAK's own rule, and the registry.

use std::time::Duration;

use gak::{
    ChannelId, Demand, GakError, HostId, Limits, Map, MapFile, Options, Profile, Registry, Rest,
    ValueMap,
};

use crate::support::{channel_of, create, demand, hosts, members, settle, wire};

/// Two sides that share no host, with their tags in pairs, so that round robin mixes them.
fn two_sides(limits: Limits) -> Demand {
    let (left, right): (&[u16], &[u16]) = (&[0, 1, 2, 3], &[4, 5, 6, 7]);
    demand(
        limits,
        &[(0, left, 400.0), (0, &left[..3], 300.0), (4, right, 200.0), (4, &right[..3], 100.0)],
    )
}

fn channels(map: &Map) -> [Option<ChannelId>; 4] {
    [0, 1, 2, 3].map(|tag| channel_of(map, tag))
}

#[test]
fn round_robin_takes_the_tag_modulo_the_channels() {
    let map = settle("round-robin", &two_sides(Limits::new(3)));
    assert_eq!(channels(&map), [0, 1, 2, 0].map(|id| Some(ChannelId(id))));
}

#[test]
fn greedy_gives_the_busiest_tags_a_channel_each() {
    for name in ["greedy", "greedy-feedback"] {
        let map = settle(name, &two_sides(Limits::new(3)));
        assert_eq!(channels(&map), [0, 1, 2, 2].map(|id| Some(ChannelId(id))), "{name}");
    }
}

#[test]
fn a_tag_that_stays_busy_keeps_its_channel() {
    let rated =
        |rates: [f64; 3]| demand(Limits::new(3), &rates.map(|rate| (0, &[1_u16][..], rate)));
    let before = settle("greedy-feedback", &rated([9.0, 5.0, 1.0]));
    let after = create("greedy-feedback", &rated([1.0; 3]))
        .replan(&rated([1.0, 9.0, 5.0]), &before)
        .unwrap();
    assert_eq!(
        [1, 2].map(|tag| channel_of(&after, tag)),
        [1, 0].map(|tag| channel_of(&before, tag))
    );
}

#[test]
fn the_grouping_gaks_part_two_sides() {
    for name in ["consumer-groups", "producer-groups"] {
        let [a, b, c, d] = channels(&settle(name, &two_sides(Limits::new(2))));
        assert!(a == b && b != c && c == d && a.and(c).is_some(), "{name}");
    }
}

#[test]
fn consumer_groups_breaks_the_lightest_edge_of_a_chain() {
    let chain = [
        (0, &[1, 2, 3][..], 1.0),
        (0, &[2, 3, 4], 1.0),
        (0, &[4, 5, 6], 1.0),
        (0, &[5, 6, 7], 1.0),
    ];
    let [a, b, c, d] = channels(&settle("consumer-groups", &demand(Limits::new(2), &chain)));
    assert!(a == b && b != c && c == d);
}

#[test]
fn producer_groups_serves_every_sender_where_a_channel_has_only_one() {
    let mut limits = Limits::new(2);
    limits.producers_per_channel = 1;
    let demand = two_sides(limits);
    assert_eq!(wire(&settle("producer-groups", &demand), &demand).sends, 1000.0);
}

#[test]
fn false_hits_fall_in_both_modes() {
    let rows: Vec<_> = (0..8)
        .map(|tag| if tag % 4 == 0 { (8, &[0, 1, 2][..], 50.0) } else { (8, &[3, 4][..], 50.0) })
        .collect();
    let crowded = demand(Limits::new(3), &rows);
    let all_on_one =
        Map::ByValue(ValueMap { rest: Rest::Channel(ChannelId(0)), ..ValueMap::default() });
    let after = |name| {
        wire(&create(name, &crowded).replan(&crowded, &all_on_one).unwrap(), &crowded).false_hits
    };
    assert_eq!(after("false-hits"), 0.0);
    assert!(after("false-hits-random") <= wire(&all_on_one, &crowded).false_hits);
    let Some(Map::ByValue(moved)) =
        create("false-hits-random", &crowded).replan(&crowded, &all_on_one)
    else {
        panic!()
    };
    assert_eq!(moved.table.len(), 4, "half of the tags move");
}

#[test]
fn channel_load_levels_the_traffic() {
    let [a, b, c, d] = channels(&settle("channel-load", &two_sides(Limits::new(2))));
    assert!(a == d && b == c && a != b, "400 + 100 against 300 + 200");
}

#[test]
fn min_churn_keeps_restless_tags_apart_from_settled_ones() {
    let at = |second: usize| {
        let restless: &[u16] = [&[1, 2][..], &[3, 4]][second % 2];
        demand(
            Limits::new(2),
            &[(0, restless, 9.0), (0, restless, 9.0), (4, &[1], 9.0), (4, &[3], 9.0)],
        )
    };
    let mut gak = create("min-churn", &at(0));
    let start = gak.initial(&Limits::new(2));
    let [a, b, c, d] =
        channels(&(0..4).fold(start, |map, second| gak.replan(&at(second), &map).unwrap_or(map)));
    assert!(a == b && b != c && c == d);
}

#[test]
fn k_means_unicasts_what_a_channel_would_waste() {
    let demand = demand(Limits::new(1), &[(0, &[1, 2, 3, 4, 5, 6], 500.0), (0, &[1, 2], 500.0)]);
    let map = settle("k-means", &demand);
    assert_eq!([0, 1].map(|tag| channel_of(&map, tag)), [Some(ChannelId(0)), None]);
}

#[test]
fn the_destination_gaks_start_as_unicast_and_then_beat_it() {
    let demand = two_sides(Limits::new(4));
    for name in ["cover", "dynamic-consumers", "dynamic-producers", "loc", "irloc"] {
        assert_eq!(create(name, &demand).initial(demand.limits()), Map::unicast(), "{name}");
        let accesses = |map| wire(&map, &demand).accesses();
        assert!(accesses(settle(name, &demand)) < 0.85 * accesses(Map::unicast()), "{name}");
    }
}

#[test]
fn dynamic_consumers_merges_a_little_used_channel_to_split_an_overloaded_one() {
    let rows = [(0, &[1, 2, 3, 4][..], 900.0), (0, &[3, 4, 5, 6], 900.0), (7, &[8, 9], 1.0)];
    let demand = demand(Limits::new(2), &rows);
    let current = Map::by_destination(vec![hosts(0..7), hosts(7..10)]);
    let next =
        members(&create("dynamic-consumers", &demand).replan(&demand, &current).unwrap(), &demand);
    assert!(next.contains(&hosts(0..5)) && next.contains(&hosts([0, 3, 4, 5, 6])), "{next:?}");
}

#[test]
fn dynamic_producers_splits_a_busy_sender_and_merges_quiet_ones() {
    let quiet: &[u16] = &[5, 6, 7];
    let rows =
        [(0, &[1, 2, 3][..], 900.0), (0, &[4, 5, 6], 900.0), (8, quiet, 250.0), (9, quiet, 250.0)];
    let map = settle("dynamic-producers", &demand(Limits::new(3), &rows));
    let usable =
        |host| (0..3).filter(|&id| map.may_send(HostId(host), ChannelId(id))).collect::<Vec<_>>();
    assert_eq!((usable(0).len(), usable(8).len()), (2, 1), "{map:?}");
    assert_eq!(usable(8), usable(9));
}

#[test]
fn a_fixed_gak_switches_maps_with_the_profiles_phases() {
    let rated =
        |rates: [f64; 2]| demand(Limits::new(2), &rates.map(|rate| (0, &[1_u16][..], rate)));
    let mut options = Options::default();
    options.profile = Some(
        Profile::new(&rated([9.0, 1.0])).with_phase(Duration::from_secs(30), &rated([1.0, 9.0])),
    );
    let mut gak = Registry::new(options).create("greedy").unwrap();
    let first = gak.initial(&Limits::new(2));
    let at = |second| rated([1.0, 1.0]).with_elapsed(Duration::from_secs(second));
    assert!(gak.replans());
    assert_eq!(gak.replan(&at(29), &first), None);
    let second = gak.replan(&at(31), &first).unwrap();
    assert_eq!([channel_of(&first, 0), channel_of(&second, 1)], [Some(ChannelId(0)); 2]);
    assert_eq!(gak.replan(&at(33), &second), None);
}

#[test]
fn static_plays_a_file_and_feedback_by_value_starts_from_it() {
    let map = Map::ByValue(ValueMap { rest: Rest::Channel(ChannelId(1)), ..ValueMap::default() });
    let mut options = Options::default();
    options.map = Some(MapFile::new(map.clone()));
    let registry = Registry::new(options);
    for name in ["static", "false-hits"] {
        assert_eq!(registry.create(name).unwrap().initial(&Limits::new(2)), map, "{name}");
    }
}

#[test]
fn feedback_replans_from_a_map_that_uses_a_channel_above_the_membership_limit() {
    let mut limits = Limits::new(64);
    limits.memberships_per_host = 4;
    let map = Map::ByValue(ValueMap { rest: Rest::Channel(ChannelId(50)), ..ValueMap::default() });
    assert_eq!(map.check(&limits), Ok(()));
    for name in ["k-means", "false-hits", "channel-load", "min-churn", "greedy-feedback"] {
        let next = Registry::default().create(name).unwrap().replan(&two_sides(limits), &map);
        assert_eq!(next.unwrap().check(&limits), Ok(()), "{name}");
    }
}

#[test]
fn a_wrong_name_or_a_missing_file_is_explained() {
    let error = |name| Registry::default().create(name).err().unwrap();
    let message = error("KMeans").to_string();
    assert!(
        message.contains("did you mean \"k-means\"") && message.contains("round-robin"),
        "{message}"
    );
    assert_eq!(error("greedy"), GakError::NeedsProfile("greedy".into()));
    assert_eq!(error("static"), GakError::NeedsMap("static".into()));
}

#[test]
fn an_application_can_replace_a_gak() {
    let mut registry = Registry::default();
    registry.register("broadcast", || Registry::default().create("unicast").unwrap());
    assert_eq!(registry.create("broadcast").unwrap().initial(&Limits::new(4)), Map::unicast());
    assert_eq!(registry.names().count(), Registry::default().names().count());
}
