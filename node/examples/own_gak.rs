//! An application's own GAK: a channel for each band of 1,000 tags.

use std::time::Duration;

use gak::{ChannelId, Demand, Gak, Limits, Map, ValueMap};
use gak_node::{Config, Error, Event, Node};

struct Bands;

impl Gak for Bands {
    fn initial(&mut self, _: &Limits) -> Map {
        Map::unicast()
    }

    fn replans(&self) -> bool {
        true
    }

    fn replan(&mut self, demand: &Demand, current: &Map) -> Option<Map> {
        let channels = u64::from(demand.limits().channels);
        let band = |tag: u64| ChannelId((tag / 1000 % channels) as u16);
        let table = demand.flows().iter().map(|flow| (flow.tag, [band(flow.tag.0)][..].into()));
        let map = Map::ByValue(ValueMap { table: table.collect(), ..ValueMap::default() });
        (map != *current).then_some(map)
    }
}

fn main() -> Result<(), Error> {
    let mut config = Config::load(None)?;
    config.gak = Some("bands".into());
    let node = Node::builder(&config).gak("bands", || Box::new(Bands)).join()?;
    for _ in 0..100 {
        node.publish(2500, b"here")?;
        std::thread::sleep(Duration::from_millis(10));
        if let Some(Event::MapAdopted { epoch, gak }) = node.next_event() {
            println!("map {epoch}, by {gak}: {:?}", node.map().0);
        }
    }
    Ok(())
}
