use std::sync::Arc;

use fastrand::Rng;
use gak::{
    ChannelId, Channels, Costs, Demand, Flow, Gak, HostId, HostSet, Limits, Map, Options, Profile,
    Registry, Tag, TagSet, cover,
};

pub(crate) fn hosts(numbers: impl IntoIterator<Item = u16>) -> HostSet {
    numbers.into_iter().map(HostId).collect()
}

/// One tag for each row, numbered from 0: its sender, its subscribers and its rate.
pub(crate) fn demand(limits: Limits, rows: &[(u16, &[u16], f64)]) -> Demand {
    let count = rows.iter().flat_map(|row| row.1.iter().chain([&row.0])).max().unwrap() + 1;
    let wanted = |host| {
        (0..).zip(rows).filter(move |(_, row)| row.1.contains(&host)).map(|(tag, _)| Tag(tag))
    };
    let interest = (0..count).map(|host| Arc::new(wanted(host).collect())).collect();
    let flows = (0..).zip(rows).map(|(tag, row)| Flow {
        sender: HostId(row.0),
        tag: Tag(tag),
        rate: row.2,
    });
    Demand::new(limits, Costs::UNIT, interest, flows.collect())
}

/// Hosts that each watch a few stretches of a line of tags, and publish anywhere on it.
pub(crate) fn random_demand(
    rng: &mut Rng,
    limits: Limits,
    costs: Costs,
    hosts: u16,
    tags: u64,
) -> Demand {
    let mut stretches = || -> TagSet {
        let stretch = |_| {
            let first = rng.u64(..tags);
            Tag(first)..=Tag(if rng.u8(..20) == 0 {
                u64::MAX
            } else {
                first + rng.u64(..=tags / 3)
            })
        };
        (0..2).map(stretch).collect()
    };
    let interest = (0..hosts).map(|_| Arc::new(stretches())).collect();
    let flow = |_| Flow {
        sender: HostId(rng.u16(..hosts)),
        tag: Tag(rng.u64(..tags)),
        rate: rng.u32(1..1000).into(),
    };
    Demand::new(limits, costs, interest, (0..2 * tags).map(flow).collect())
}

pub(crate) fn create(name: &str, profile: &Demand) -> Box<dyn Gak> {
    let mut options = Options::default();
    options.profile = Some(Profile::new(profile));
    Registry::new(options).create(name).unwrap()
}

/// The map that a GAK comes to under steady demand.
pub(crate) fn settle(name: &str, demand: &Demand) -> Map {
    let mut gak = create(name, demand);
    let start = gak.initial(demand.limits());
    let replans = if gak.replans() { 6 } else { 0 };
    (0..replans).fold(start, |map, _| gak.replan(demand, &map).unwrap_or(map))
}

/// Who is on each channel once every host has joined what the map asks.
pub(crate) fn members(map: &Map, demand: &Demand) -> Vec<HostSet> {
    let mut members = vec![HostSet::new(); demand.limits().channels.into()];
    for (host, interest) in (0..).map(HostId).zip(demand.interest()) {
        for channel in map.joins(host, interest) {
            members[channel.index()].insert(host);
        }
    }
    members
}

pub(crate) fn channel_of(map: &Map, tag: u64) -> Option<ChannelId> {
    let Map::ByValue(map) = map else { panic!("not by value: {map:?}") };
    map.channels(Tag(tag)).first().copied()
}

/// Wire accesses a second.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Wire {
    pub(crate) sends: f64,
    pub(crate) receptions: f64,
    pub(crate) false_hits: f64,
}

impl Wire {
    pub(crate) fn accesses(&self) -> f64 {
        self.sends + self.receptions
    }
}

/// Sends every flow as a node would: on the map's channels, and by unicast to whoever is left.
pub(crate) fn wire(map: &Map, demand: &Demand) -> Wire {
    let (members, mut wire) = (members(map, demand), Wire::default());
    for tag in demand.tags() {
        for &Flow { sender, rate, .. } in tag.flows {
            let mut left = tag.subscribers.clone();
            left.remove(sender);
            let wanted = left.len();
            let usable = |channel| map.may_send(sender, channel);
            let route = match map {
                Map::ByValue(map) if wanted == 0 && !map.blind => Channels::new(),
                Map::ByValue(map) => {
                    map.channels(tag.tag).into_iter().filter(|&id| usable(id)).collect()
                }
                Map::ByDestination(_) => cover(&members, &left, sender, 1.0, 1.0, usable),
            };
            let mut heard = 0;
            for hearers in route.iter().map(|channel| &members[channel.index()]) {
                heard += hearers.iter().filter(|&host| host != sender).count();
                left.subtract(hearers);
            }
            wire.sends += rate * (route.len() + left.len()) as f64;
            wire.receptions += rate * (heard + left.len()) as f64;
            wire.false_hits += rate * (heard + left.len() - wanted) as f64;
        }
    }
    wire
}
