use fastrand::Rng;
use gak::{
    ChannelId, Channels, DestinationMap, HostId, Limits, Map, MapError, Rest, Tag, TagSet,
    ValueMap, cover,
};

use crate::support::hosts;

fn by_value(table: &[(u64, &[u16])], rest: Rest) -> ValueMap {
    let table =
        table.iter().map(|(tag, on)| (Tag(*tag), on.iter().copied().map(ChannelId).collect()));
    ValueMap { table: table.collect(), rest, ..ValueMap::default() }
}

#[test]
fn a_subscriber_joins_a_channel_of_each_of_its_tags_and_no_others() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..3000 {
        let rest = [Rest::Unicast, Rest::Channel(ChannelId(5)), Rest::Modulo(rng.u16(1..6))]
            [rng.usize(..3)];
        let mut map = by_value(&[], rest);
        for _ in 0..rng.usize(..30) {
            let first = rng.u16(..4);
            map.table
                .insert(Tag(rng.u64(..20)), (first..first + rng.u16(..3)).map(ChannelId).collect());
        }
        let count = rng.usize(..24);
        let tags: Vec<_> = (0..24).map(Tag).filter(|_| rng.u8(..4) > 0).take(count).collect();
        let routes: Vec<_> = tags.iter().map(|&tag| map.channels(tag)).collect();
        let joins = Map::ByValue(map).joins(HostId(0), &tags.into_iter().collect());
        assert!(joins.is_sorted());
        assert!(routes.iter().all(|on| on.is_empty() || on.iter().any(|id| joins.contains(id))));
        assert!(joins.iter().all(|id| routes.iter().any(|on| on.contains(id))));
    }
}

#[test]
fn a_subscription_to_every_tag_is_not_walked() {
    let everything = TagSet::from_iter([Tag(0)..=Tag(u64::MAX)]);
    let map = Map::ByValue(by_value(&[(0, &[7])], Rest::Modulo(3)));
    assert_eq!(map.joins(HostId(0), &everything), [0, 1, 2, 7].map(ChannelId));
}

#[test]
fn under_broadcast_a_host_that_wants_nothing_still_joins() {
    let map = Map::ByValue(by_value(&[], Rest::Broadcast));
    assert_eq!(map.joins(HostId(0), &TagSet::new()), [ChannelId(0)]);
}

#[test]
fn maps_that_break_a_limit_are_refused() {
    let mut limits = Limits::new(3);
    limits.memberships_per_host = 2;
    let check = |map: ValueMap| Map::ByValue(map).check(&limits);
    assert_eq!(check(by_value(&[(1, &[0, 2])], Rest::Unicast)), Ok(()));
    assert_eq!(
        check(by_value(&[(1, &[3])], Rest::Unicast)),
        Err(MapError::NoSuchChannel { channel: 3, limit: 3 })
    );
    assert_eq!(
        check(by_value(&[(1, &[0, 0])], Rest::Unicast)),
        Err(MapError::RepeatedChannel(Tag(1)))
    );
    assert_eq!(check(by_value(&[], Rest::Modulo(0))), Err(MapError::ModuloZero));
    let too_many = Err(MapError::Memberships { count: 3, limit: 2 });
    assert_eq!(check(by_value(&[], Rest::Modulo(3))), too_many);
    assert_eq!(Map::by_destination(vec![hosts([0, 1]); 3]).check(&limits), too_many);

    limits.producers_per_channel = 1;
    let owned =
        |producers| Map::ByDestination(DestinationMap { members: vec![hosts([0, 1])], producers });
    let crowded = Err(MapError::Producers { channel: ChannelId(0), limit: 1 });
    assert_eq!(owned(Some(vec![hosts([2])])).check(&limits), Ok(()));
    assert_eq!(owned(Some(vec![hosts([2, 3])])).check(&limits), crowded);
    assert_eq!(owned(None).check(&limits), crowded);
}

#[test]
fn a_route_takes_the_channels_that_beat_unicast() {
    let members = [hosts([1, 2, 3]), hosts([4, 5]), hosts(0..12), hosts([0, 1, 2, 3, 6])];
    let route = |wanted: &[u16], send, barred: u16| {
        let route: Channels =
            cover(&members, &hosts(wanted.to_vec()), HostId(0), send, 1.0, |id| id.0 != barred);
        route.iter().map(|channel| channel.0).collect::<Vec<_>>()
    };
    assert_eq!(route(&[1, 2, 3, 4, 5, 9], 1.0, 9), [0, 1]);
    assert_eq!(route(&[1, 2, 3], 1.0, 0), [3], "one false hit is cheaper than two more sends");
    assert_eq!(route(&[1, 2], 1.0, 9), [0_u16; 0], "a tie goes to unicast, which has no false hit");
    assert_eq!(route(&[1, 4, 9], 10.0, 9), [2], "dear sends make false hits worth having");
}
