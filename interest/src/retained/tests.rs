//! Stores on a network that delays every update and every subscription, in virtual time.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use fastrand::Rng;
use gak::{NodeId, Tag, TagSet};

use super::link::{Link, Ticket, inbox};
use super::message::{Message, Question};
use super::{Entity, Event, Fields, Header, Put, Store};

const HOSTS: usize = 5;

/// What one host has sent to another. Each lane keeps its order, and runs at its own pace.
#[derive(Default)]
struct Lanes {
    reliable: VecDeque<(Tag, Vec<u8>)>,
    best_effort: VecDeque<(Tag, Vec<u8>)>,
    /// How many of the sender's changes of interest the receiver has heard.
    heard: usize,
}

#[derive(Default)]
struct Network {
    /// Each host's interest after each change.
    interest: [Vec<TagSet>; HOSTS],
    lanes: [[Lanes; HOSTS]; HOSTS],
    evicted: [bool; HOSTS],
    sent: usize,
}

impl Network {
    fn subscribers(&self, viewer: usize, tag: Tag) -> impl Iterator<Item = usize> {
        (0..HOSTS).filter(move |&host| {
            let heard = &self.interest[host][..self.lanes[host][viewer].heard];
            !self.evicted[host] && heard.last().is_some_and(|tags| tags.contains(tag))
        })
    }
}

#[derive(Clone)]
struct Port(Arc<Mutex<Network>>, usize);

impl Port {
    fn network(&self) -> MutexGuard<'_, Network> {
        self.0.lock().unwrap()
    }

    fn change(&self, tags: RangeInclusive<Tag>, how: fn(&mut TagSet, &TagSet)) {
        let mut network = self.network();
        let mut interest = network.interest[self.1].last().cloned().unwrap_or_default();
        how(&mut interest, &TagSet::from_iter([tags]));
        network.interest[self.1].push(interest);
        network.lanes[self.1][self.1].heard += 1;
    }
}

impl Link for Port {
    fn id(&self) -> NodeId {
        NodeId(self.1 as u64)
    }

    fn subscribe(&self, tags: RangeInclusive<Tag>) {
        self.change(tags, TagSet::union_with);
    }

    fn unsubscribe(&self, tags: RangeInclusive<Tag>) {
        self.change(tags, TagSet::subtract);
    }

    fn ticket(&self) -> Ticket {
        let (port, changes) = (self.clone(), self.network().interest[self.1].len());
        Box::new(move || {
            let network = port.network();
            (0..HOSTS).all(|to| network.evicted[to] || network.lanes[port.1][to].heard >= changes)
        })
    }

    fn publish(&self, tag: Tag, payload: &[u8], reliable: bool) -> Result<(), gak_node::Error> {
        let mut network = self.network();
        network.sent += 1;
        for to in network.subscribers(self.1, tag).collect::<Vec<_>>() {
            let lanes = &mut network.lanes[self.1][to];
            let lane = if reliable { &mut lanes.reliable } else { &mut lanes.best_effort };
            lane.push_back((tag, payload.to_vec()));
        }
        Ok(())
    }

    fn subscribers(&self, tag: Tag) -> Vec<NodeId> {
        let network = self.network();
        let others = network.subscribers(self.1, tag).filter(|&host| host != self.1);
        others.map(|host| NodeId(host as u64)).collect()
    }

    fn oldest_first(&self) -> Vec<NodeId> {
        (0..HOSTS as u64).map(NodeId).collect()
    }
}

struct Cluster {
    network: Arc<Mutex<Network>>,
    stores: Vec<Store>,
    /// Each application's picture, built from events alone: tag and version by entity.
    pictures: [BTreeMap<u64, (Tag, u64)>; HOSTS],
    halted: [bool; HOSTS],
    /// The chance, in each millisecond, that a lane of updates moves.
    pace: f64,
    now: Instant,
    rng: Rng,
}

impl Cluster {
    fn new(seed: u64) -> Self {
        let (network, now) = (Arc::<Mutex<Network>>::default(), Instant::now());
        let store = |host| Store::on(Box::new(Port(Arc::clone(&network), host)), now);
        let stores = (0..HOSTS).map(store).collect();
        let (pictures, halted) = Default::default();
        Self { network, stores, pictures, halted, pace: 0.5, now, rng: Rng::with_seed(seed) }
    }

    fn run(&mut self, milliseconds: u32) {
        for _ in 0..milliseconds {
            self.now += Duration::from_millis(1);
            (0..HOSTS).for_each(|host| self.step(host));
        }
    }

    fn step(&mut self, host: usize) {
        if self.halted[host] {
            return;
        }
        for from in 0..HOSTS {
            let mut network = self.network.lock().unwrap();
            let changes = network.interest[from].len();
            let lanes = &mut network.lanes[from][host];
            if self.rng.f64() < 0.3 {
                lanes.heard = changes;
            }
            let mut arrived = Vec::new();
            for lane in [&mut lanes.reliable, &mut lanes.best_effort] {
                if self.rng.f64() < self.pace {
                    arrived.extend(lane.drain(..self.rng.usize(..=lane.len())));
                }
            }
            drop(network);
            for (tag, payload) in arrived {
                assert!(self.stores[host].receive(tag, NodeId(from as u64), &payload));
            }
        }
        self.stores[host].tick_at(self.now).unwrap();
        while let Some(event) = self.stores[host].next_event() {
            match event {
                Event::Updated(Entity { tag, header, .. }) => {
                    let old = self.pictures[host].insert(header.entity, (tag, header.version));
                    assert!(old.is_none_or(|(_, version)| version < header.version));
                }
                Event::Removed { entity, .. } => drop(self.pictures[host].remove(&entity)),
                _ => {}
            }
        }
    }

    fn known(&self, host: usize) -> BTreeMap<u64, (Tag, Vec<u8>)> {
        let entities = self.stores[host].entities();
        entities.map(|known| (known.header.entity, (known.tag, known.body().to_vec()))).collect()
    }

    fn manager(&self, entity: u64) -> Option<usize> {
        let manages =
            |store: &Store| store.get(entity).is_some_and(|e| e.header.manager == store.id);
        self.stores.iter().position(manages)
    }

    /// Hosts 0 to 3 each manage ten entities of cell 7.
    fn with_forty_entities(how: Put) -> Self {
        let mut cluster = Self::new(0);
        for entity in 0..40 {
            cluster.stores[entity as usize % 4].put_with(entity, 7, b"state", how).unwrap();
        }
        cluster.run(2_000);
        cluster
    }
}

#[test]
fn every_store_ends_with_the_latest_states_and_no_ghost() {
    for seed in 0..100 {
        let (mut cluster, mut rng) = (Cluster::new(seed), Rng::with_seed(!seed));
        cluster.pace = [0.5, 0.1, 0.02][seed as usize % 3];
        let (mut truth, mut watching) = (BTreeMap::new(), [[false; 4]; HOSTS]);
        for step in 0..200u32 {
            let (host, cell) = (rng.usize(..HOSTS), rng.usize(..4));
            let (entity, tag) = (u64::from(step / 20) + rng.u64(..4), Tag(cell as u64));
            let fresh = !truth.contains_key(&entity);
            match (rng.u8(..10), cluster.manager(entity).or(fresh.then_some(host))) {
                (0..4, _) => {
                    watching[host][cell] ^= true;
                    let change = if watching[host][cell] { Store::watch } else { Store::unwatch };
                    change(&mut cluster.stores[host], tag..=tag);
                }
                (4, Some(manager)) if !fresh && rng.bool() => {
                    cluster.stores[manager].delete(entity).unwrap();
                    truth.insert(entity, None);
                }
                (5, Some(manager)) if !fresh => {
                    drop(cluster.stores[manager].hand_over(entity, NodeId(host as u64)));
                }
                (_, Some(manager)) => {
                    let how = if rng.bool() { Put::new() } else { Put::new().best_effort() };
                    let body = step.to_le_bytes().to_vec();
                    cluster.stores[manager].put_with(entity, tag, &body, how).unwrap();
                    truth.insert(entity, Some((tag, body)));
                }
                _ => {}
            }
            cluster.run(rng.u32(..4));
        }
        cluster.pace = 0.9;
        cluster.run(200);
        for host in 0..HOSTS {
            let alive = truth.iter().filter_map(|(id, state)| Some((*id, state.clone()?)));
            let watched = alive.filter(|(_, (tag, _))| cluster.stores[host].watched.contains(*tag));
            assert_eq!(cluster.known(host), watched.collect(), "seed {seed}, host {host}");
        }
    }
}

#[test]
fn a_quiet_cell_sends_nothing() {
    let mut cluster = Cluster::with_forty_entities(Put::new());
    let before = cluster.network.lock().unwrap().sent;
    cluster.run(5_000);
    assert_eq!(cluster.network.lock().unwrap().sent, before);
    assert_eq!(cluster.known(0).len(), 40);
}

#[test]
fn replicas_answer_within_a_second_for_an_oldest_member_that_has_just_died() {
    let mut cluster = Cluster::with_forty_entities(Put::new());
    cluster.halted[0] = true;
    cluster.stores[4].watch(Tag(7)..=Tag(7));
    cluster.run(1_000);
    assert_eq!(cluster.pictures[4].len(), 40);
}

#[test]
fn a_dead_managers_entities_go_but_its_static_objects_pass_to_the_oldest_member() {
    for (how, left) in [(Put::new(), 30), (Put::new().static_object(), 40)] {
        let mut cluster = Cluster::with_forty_entities(how);
        cluster.halted[0] = true;
        cluster.network.lock().unwrap().evicted[0] = true;
        cluster.run(2_100);
        cluster.stores[4].watch(Tag(7)..=Tag(7));
        cluster.run(100);
        assert_eq!((cluster.known(2).len(), cluster.pictures[4].len()), (left, left));
        let heir = cluster.stores[4].get(0).map(|entity| entity.header.manager);
        assert_eq!(heir, (left == 40).then_some(NodeId(1)));
    }
}

#[test]
fn entities_come_back_with_a_manager_that_was_cut_off() {
    let mut cluster = Cluster::with_forty_entities(Put::new());
    for (cut_off, known) in [(true, 30), (false, 40)] {
        cluster.halted[0] = cut_off;
        cluster.network.lock().unwrap().evicted[0] = cut_off;
        cluster.run(2_100);
        assert_eq!(cluster.known(1).len(), known);
    }
}

#[test]
fn a_restarted_manager_outranks_its_last_run_though_its_clock_went_back() {
    let mut cluster = Cluster::with_forty_entities(Put::new());
    let old = Entity::new(Tag(7), Header::new(0, u64::MAX / 2, NodeId(0)), b"last run");
    (1..4).for_each(|host| cluster.stores[host].apply(old.clone()));
    cluster.halted[0] = true;
    cluster.stores[4].put(0, 7, b"this run").unwrap();
    cluster.run(1_000);
    assert_eq!(cluster.stores[1].get(0).unwrap().body(), b"this run");
}

#[test]
fn recovery_makes_good_lost_updates_and_lost_deletes() {
    let mut cluster = Cluster::with_forty_entities(Put::new());
    cluster.stores[0].put(0, 7, b"newer").unwrap();
    cluster.stores[0].delete(4).unwrap();
    cluster.network.lock().unwrap().lanes[0][1].reliable.clear();
    cluster.stores[1].recover();
    cluster.run(100);
    assert_eq!(cluster.known(1), cluster.known(0));
}

#[test]
fn a_broad_watcher_fetches_more_than_one_message_holds() {
    let mut cluster = Cluster::new(0);
    (0..300).for_each(|entity| cluster.stores[0].put(entity, entity << 20, &[1; 1_000]).unwrap());
    cluster.run(100);
    cluster.stores[1].watch(Tag(0)..=Tag(u64::MAX));
    cluster.run(100);
    assert_eq!(cluster.known(1), cluster.known(0));
}

#[test]
fn messages_survive_a_round_trip_and_damage_never_panics() {
    let header = Header { fields: Some(Fields::default()), ..Header::new(1, 2, NodeId(0)) };
    let entity = Entity::new(Tag(7), header, b"body");
    let tags = TagSet::from_iter([Tag(1), Tag(7)]);
    let (mut cluster, mut rng) = (Cluster::with_forty_entities(Put::new()), Rng::with_seed(1));
    for message in [
        Message::Question(Question { fetch: 1, asked: vec![NodeId(3)], tags }),
        Message::Answer { fetch: 1, last: true, entities: vec![entity.clone(); 2] },
        Message::Offer(entity.clone()),
    ] {
        let bytes = message.to_bytes();
        assert_eq!(Message::parse(&bytes), Some(message));
        for _ in 0..1_000 {
            for (tag, whole) in [(inbox(NodeId(0)), &bytes[..]), (Tag(7), entity.record())] {
                let mut damaged = whole.to_vec();
                damaged[rng.usize(..whole.len())] = rng.u8(..);
                damaged.truncate(rng.usize(..2 * whole.len()));
                cluster.stores[0].receive(tag, NodeId(1), &damaged);
            }
        }
        cluster.stores[0].tick_at(cluster.now).unwrap();
    }
}
