//! A GAK that answers every question with a random map, to force changes of every kind.

use gak::{ChannelId, Demand, Gak, HostId, Limits, Map, Rest, Tag, ValueMap};

pub(crate) struct Shuffle(pub(crate) fastrand::Rng);

impl Gak for Shuffle {
    fn initial(&mut self, _: &Limits) -> Map {
        Map::unicast()
    }

    fn replans(&self) -> bool {
        true
    }

    fn replan(&mut self, demand: &Demand, _: &Map) -> Option<Map> {
        let (random, channels) = (&mut self.0, demand.limits().channels);
        if random.bool() {
            let mut hosts =
                |_| (0..demand.hosts() as u16).filter(|_| random.u8(..3) > 0).map(HostId).collect();
            return Some(Map::by_destination((0..channels).map(&mut hosts).collect()));
        }
        let mut map = ValueMap { blind: random.bool(), ..ValueMap::default() };
        map.rest = [Rest::Unicast, Rest::Broadcast, Rest::Modulo(channels)][random.usize(..3)];
        for _ in 0..6 {
            let on = (0..channels).filter(|_| random.u16(..channels) == 0).map(ChannelId).collect();
            map.table.insert(Tag(random.u64(..10)), on);
        }
        Some(Map::ByValue(map))
    }
}
