//! Times `cover`'s replans on a generated battle: `cargo bench -p gak --bench replan`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use gak::{Costs, DEFAULT_GAK, Demand, Flow, HostId, Limits, Map, Registry, Tag, TagSet, cover};

const UNIT_SIZE: usize = 50;
/// How far an entity sees, in cells.
const SIGHT: f64 = 2.5;
const REPLANS: usize = 8;

struct Entity {
    host: HostId,
    place: [f64; 2],
    /// Cells from one replan to the next.
    stride: [f64; 2],
}

struct Battle {
    entities: Vec<Entity>,
    hosts: usize,
    /// The side of the square map, in cells.
    side: f64,
}

impl Battle {
    /// Units gather around objectives. One entity in 200 is an aircraft, which flies alone.
    fn new(count: usize, hosts: usize, by_unit: bool) -> Self {
        let mut rng = Rng::with_seed(1);
        let side = (count as f64).sqrt();
        let objectives: Vec<_> = (0..40).map(|_| [0; 2].map(|_| rng.f64() * side)).collect();
        let mut spread = |reach: f64| (rng.f64() + rng.f64() + rng.f64() - 1.5) * 2.0 * reach;
        let mut entities = Vec::new();
        for unit in 0..count / UNIT_SIZE {
            let centre = objectives[unit % objectives.len()].map(|at| at + spread(side / 30.0));
            let stride = [spread(0.01), spread(0.01)];
            for _ in 0..UNIT_SIZE {
                let number = entities.len();
                let host = HostId((if by_unit { unit } else { number } % hosts) as u16);
                let (reach, stride) = match number % 200 {
                    0 => (side, [spread(0.3), spread(0.3)]),
                    _ => (0.3, stride),
                };
                entities.push(Entity { host, place: centre.map(|at| at + spread(reach)), stride });
            }
        }
        Self { entities, hosts, side }
    }

    /// Moves everyone, and returns each host's interest and each entity's flow.
    fn advance(&mut self) -> (Vec<Arc<TagSet>>, Vec<Flow>) {
        let tag = |x: i64, y: i64| Tag(((y + 8) << 32 | (x + 8)) as u64);
        let mut cells = vec![BTreeSet::new(); self.hosts];
        let mut flows = Vec::new();
        for Entity { host, place, stride } in &mut self.entities {
            *place = [0, 1].map(|axis| (place[axis] + stride[axis]).rem_euclid(self.side));
            let [x, y] = place.map(|at| at as i64);
            cells[host.index()].insert((x, y));
            flows.push(Flow { sender: *host, tag: tag(x, y), rate: 1.0 });
        }
        let rows = |&(x, y): &(i64, i64)| {
            (-SIGHT as i64..=SIGHT as i64).map(move |down| {
                let half = (SIGHT * SIGHT - (down * down) as f64).sqrt() as i64;
                tag(x - half, y + down)..=tag(x + half, y + down)
            })
        };
        (cells.iter().map(|cells| Arc::new(cells.iter().flat_map(rows).collect())).collect(), flows)
    }
}

/// The oracle's accesses over the map's, without control traffic.
fn efficiency(map: &Map, demand: &Demand) -> f64 {
    let Map::ByDestination(map) = map else { unreachable!("cover routes by destination") };
    let (mut oracle, mut accesses) = (0.0, 0.0);
    for tag in demand.tags() {
        for flow in tag.flows {
            let mut left = tag.subscribers.clone();
            left.remove(flow.sender);
            oracle += flow.rate * (left.len() + usize::from(!left.is_empty())) as f64;
            for channel in cover(&map.members, &left, flow.sender, 1.0, 1.0, |_| true) {
                let members = &map.members[channel.index()];
                accesses += flow.rate
                    * (members.len() + usize::from(!members.contains(flow.sender))) as f64;
                left.subtract(members);
            }
            accesses += flow.rate * (2 * left.len()) as f64;
        }
    }
    oracle / accesses
}

fn main() {
    println!("entities hosts channels placement    first  median slowest maps efficiency");
    for (entities, hosts, channels, by_unit) in [
        (20_000, 64, 64, true),
        (100_000, 128, 1024, true),
        (100_000, 128, 1024, false),
        (300_000, 512, 1024, true),
    ] {
        let limits = Limits::new(channels);
        let mut battle = Battle::new(entities, hosts, by_unit);
        let mut gak = Registry::default().create(DEFAULT_GAK).expect("the default is built in");
        let mut map = gak.initial(&limits);
        let (mut times, mut maps) = (Vec::new(), 0);
        for _ in 0..REPLANS {
            let (interest, flows) = battle.advance();
            let start = Instant::now();
            let demand = Demand::new(limits, Costs::UNIT, interest, flows);
            let next = gak.replan(&demand, &map);
            times.push(start.elapsed());
            maps += usize::from(next.is_some());
            map = next.unwrap_or(map);
        }
        let (interest, flows) = battle.advance();
        let percent = 100.0 * efficiency(&map, &Demand::new(limits, Costs::UNIT, interest, flows));
        let first = times[0];
        times.sort();
        let [first, median, slowest] = [first, times[REPLANS / 2], times[REPLANS - 1]]
            .map(|time: Duration| format!("{} ms", time.as_millis()));
        let placement = if by_unit { "by unit" } else { "scattered" };
        println!(
            "{entities:>8} {hosts:>5} {channels:>8} {placement:<10} {first:>7} {median:>7} {slowest:>7} {maps:>4} {percent:>9.1}%"
        );
    }
}
