//! Areas and retained state on real nodes.

use std::time::Duration;

use gak::Tag;
use gak_interest::retained::{Event, Put, Removal, Store};
use gak_interest::{Area, Error, Grid, Interest};
use gak_node::Node;

use crate::{DEADLINE, cluster, join, until};

#[test]
fn a_node_hears_what_is_near_its_entities_and_follows_them() {
    let [sender, mut receiver] = join(&cluster("areas"));
    let grid = Grid::square(1_000.0).unwrap();
    let mut interest = Interest::new(grid.clone());
    let (west, east) = ([0.0, 0.0], [50_000.0, 0.0]);
    for (here, there) in [(west, east), (east, west)] {
        interest.place(1, Area::circle(here, 3_000.0));
        interest.sync(&receiver);
        receiver.wait_live(DEADLINE).unwrap();
        sender.publish_reliable(grid.tag(there), b"far").unwrap();
        sender.publish_reliable(grid.tag([here[0], 2_999.0]), b"near").unwrap();
        assert_eq!(receiver.recv_timeout(DEADLINE).unwrap().unwrap().payload, b"near");
    }
}

struct Host {
    store: Store,
    node: Node,
    events: Vec<Event>,
}

impl Host {
    fn new(node: Node) -> Self {
        Self { store: Store::new(node.handle()), node, events: Vec::new() }
    }
}

#[track_caller]
fn poll_until(hosts: &mut [Host], what: &str, done: impl Fn(&[Host]) -> bool) {
    until(what, || {
        for Host { store, node, events } in &mut *hosts {
            events.extend(store.poll(node, Duration::from_millis(1)).unwrap());
        }
        done(hosts)
    });
}

#[test]
fn a_late_joiner_gets_a_cells_entities_and_sees_them_go() {
    let config = cluster("late");
    let mut hosts = Vec::from(join::<2>(&config).map(Host::new));
    for entity in 0..40 {
        hosts[entity as usize % 2].store.put(entity, 7, &[entity as u8]).unwrap();
    }
    poll_until(&mut hosts, "the members", |hosts| hosts[0].store.entities().count() == 40);

    hosts.extend(join::<1>(&config).map(Host::new));
    hosts[2].store.watch(Tag(7)..=Tag(7));
    poll_until(&mut hosts, "the fetch", |hosts| {
        let fetched = hosts[2].events.iter().any(|event| matches!(event, Event::Fetched(_)));
        fetched && hosts[2].store.entities().count() == 40
    });
    assert!(hosts[2].store.entities().all(|known| known.body() == [known.header.entity as u8]));

    hosts[0].store.put(0, 8, b"moved").unwrap();
    hosts[0].store.delete(2).unwrap();
    let removals = |host: &Host| -> Vec<_> {
        let removal = |event: &Event| match *event {
            Event::Removed { entity, cause, .. } => Some((entity, cause)),
            _ => None,
        };
        host.events.iter().filter_map(removal).collect()
    };
    poll_until(&mut hosts, "the removals", |hosts| removals(&hosts[2]).len() == 2);
    assert_eq!(removals(&hosts[2]), [(0, Removal::Left), (2, Removal::Deleted)]);
    assert_eq!(hosts[2].store.entities().count(), 38);
}

#[test]
fn a_static_object_outlives_each_of_its_managers() {
    let mut hosts = Vec::from(join::<3>(&cluster("static")).map(Host::new));
    hosts.iter().for_each(|host| host.node.wait_live(DEADLINE).unwrap());
    let manages =
        |host: &Host| host.store.get(1).is_some_and(|e| e.header.manager == host.node.id());
    let heir = hosts[1].node.id();
    hosts[0].store.put_with(1, 7, b"bridge", Put::new().static_object()).unwrap();
    hosts[0].store.hand_over(1, heir).unwrap();
    assert!(matches!(hosts[0].store.delete(1), Err(Error::NotManager(1))));
    poll_until(&mut hosts, "the handover", |hosts| manages(&hosts[1]));

    hosts.remove(0);
    hosts[1].store.watch(Tag(7)..=Tag(7));
    poll_until(&mut hosts, "the fetch", |hosts| hosts[1].store.get(1).is_some());
    hosts.remove(0);
    poll_until(&mut hosts, "the adoption", |hosts| manages(&hosts[0]));
    assert_eq!(hosts[0].store.get(1).unwrap().body(), b"bridge");
}
