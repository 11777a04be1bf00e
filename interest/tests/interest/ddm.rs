use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use gak_interest::ddm::{Dimension, Event, Federate, Region, RoutingSpace};
use gak_interest::{Class, Error};
use gak_node::Node;

use crate::{DEADLINE, cluster, join, until};

const TANKS: Class = Class::new(1);
const SHIPS: Class = Class::new(2);

/// A region with whole-number bounds, and every unit cube in it.
fn any_region(rng: &mut Rng, dimensions: usize) -> (Region, BTreeSet<Vec<i32>>) {
    let (mut region, mut cubes) = (Region::default(), BTreeSet::new());
    for _ in 0..[0, 1, 1, 1, 1, 2, 3][rng.usize(..7)] {
        let mut side = |_| {
            let start = rng.i32(-2..12);
            start..start + [1, 1, 2, 3, 9][rng.usize(..5)]
        };
        let extent: Vec<_> = (0..dimensions).map(&mut side).collect();
        cubes.extend(extent.iter().fold(vec![vec![]], |corners, side| {
            let longer =
                |corner: Vec<i32>| side.clone().map(move |at| [&corner[..], &[at]].concat());
            corners.into_iter().flat_map(longer).collect()
        }));
        let sides = extent.iter().map(|side| f64::from(side.start)..f64::from(side.end));
        region = region.and(sides.collect::<Vec<_>>());
    }
    (region, cubes)
}

fn space(dimensions: usize) -> RoutingSpace {
    let all = [
        Dimension::uniform(0.0..10.0, 5),
        Dimension::with_bounds([0.0, 1.0, 1.5, 4.0, 9.0, 10.0]),
        Dimension::uniform(0.0..10.0, 1),
    ];
    RoutingSpace::new(&all.map(Result::unwrap)[..dimensions]).unwrap()
}

#[test]
fn regions_overlap_when_they_share_a_cube_and_then_the_tags_meet() {
    let (mut rng, mut overlapping, mut spared) = (Rng::with_seed(11), 0, 0);
    for round in 0..6_000 {
        let (dimensions, space) = (1 + round % 3, space(1 + round % 3));
        let (update, updated) = any_region(&mut rng, dimensions);
        let (subscription, subscribed) = any_region(&mut rng, dimensions);
        let overlaps = !updated.is_disjoint(&subscribed);
        assert_eq!(update.overlaps(&subscription), overlaps);

        let tags = space.tags(TANKS, &subscription).unwrap();
        let sent = tags.contains(space.tag(TANKS, &update).unwrap());
        assert!(sent || !overlaps, "{update:?} {subscription:?}");
        overlapping += u32::from(overlaps);
        spared += u32::from(!sent);
    }
    assert!(overlapping > 1_000 && spared > 1_000, "{overlapping} {spared}");
}

#[test]
fn a_large_subscription_in_many_dimensions_stays_a_few_ranges() {
    let space = RoutingSpace::new(vec![Dimension::uniform(0.0..1.0, 100).unwrap(); 5]).unwrap();
    let tags = space.tags(TANKS, &Region::new(vec![0.2..0.8; 5])).unwrap();
    assert!(tags.ranges().len() <= 4_096);
    assert!(tags.contains(space.tag(TANKS, &Region::new(vec![0.79..0.81; 5])).unwrap()));
}

#[test]
fn regions_that_do_not_fit_their_space_are_refused() {
    let tag = |region| space(2).tag(TANKS, &region);
    assert!(matches!(tag(Region::new(vec![0.0..1.0; 3])), Err(Error::Extent { found: 3, .. })));
    assert!(matches!(tag(Region::new([0.0..1.0, 2.0..2.0])), Err(Error::EmptyRange(_))));
    assert!(matches!(tag(Region::new([0.0..1.0, 0.0..f64::NAN])), Err(Error::EmptyRange(_))));
    assert!(
        Dimension::uniform(0.0..1.0, 0).is_err() && Dimension::with_bounds([2.0, 1.0]).is_err()
    );
    assert!(RoutingSpace::new([]).is_err());
}

/// An owner and an observer, with what the observer has been told.
struct Pair {
    federates: [Federate; 2],
    nodes: [Node; 2],
    scope: BTreeSet<u64>,
    reflected: Vec<(u64, Vec<u8>)>,
    interactions: Vec<Vec<u8>>,
}

impl Pair {
    fn new(name: &str) -> Self {
        let nodes = join::<2>(&cluster(name));
        let federate =
            |node: &Node| Federate::new(node.handle(), [TANKS, SHIPS].map(|c| (c, space(2))));
        let (scope, reflected, interactions) = Default::default();
        Self { federates: nodes.each_ref().map(federate), nodes, scope, reflected, interactions }
    }

    #[track_caller]
    fn run_until(&mut self, done: impl Fn(&Self) -> bool) {
        until("the observer", || {
            assert!(self.federates[0].poll(&mut self.nodes[0], Duration::ZERO).unwrap().is_none());
            match self.federates[1].poll(&mut self.nodes[1], Duration::from_millis(1)).unwrap() {
                Some(Event::Entered { object, .. }) => assert!(self.scope.insert(object)),
                Some(Event::Left { object, .. }) => assert!(self.scope.remove(&object)),
                Some(Event::Reflected { object, payload }) => {
                    assert!(self.scope.contains(&object));
                    self.reflected.push((object, payload));
                }
                Some(Event::Interaction { payload, .. }) => self.interactions.push(payload),
                Some(other) => panic!("{other:?}"),
                None => return done(self),
            }
            false
        });
    }
}

#[test]
fn exactly_the_overlapping_updates_of_a_subscribed_class_arrive_once() {
    let (mut pair, mut rng) = (Pair::new("exact"), Rng::with_seed(12));
    let wanted = [Region::new([1.0..6.0, 2.0..7.0]), Region::new([4.0..9.0, 0.0..5.0])];
    for (id, region) in (0..).zip(&wanted) {
        pair.federates[1].subscribe(id, TANKS, region.clone()).unwrap();
    }
    pair.nodes[1].wait_live(DEADLINE).unwrap();

    let (mut reflected, mut interactions) = (Vec::new(), Vec::new());
    for step in 0..400u32 {
        let (object, region) = (rng.u64(..10), any_region(&mut rng, 2).0);
        let (class, payload) =
            (if object < 8 { TANKS } else { SHIPS }, step.to_le_bytes().to_vec());
        let due = class == TANKS && wanted.iter().any(|wanted| wanted.overlaps(&region));
        pair.federates[0].update(object, class, &region, &payload).unwrap();
        pair.federates[0].interact(class, &region, &payload).unwrap();
        reflected.extend(due.then(|| (object, payload.clone())));
        interactions.extend(due.then_some(payload));
    }
    pair.federates[0].interact(TANKS, &wanted[0], b"end").unwrap();
    interactions.push(b"end".to_vec());
    pair.run_until(|pair| pair.interactions.last() == interactions.last());
    assert!(reflected.len() > 50);
    assert_eq!((pair.reflected, pair.interactions), (reflected, interactions));
}

#[test]
fn scope_follows_moving_objects_and_moving_subscriptions() {
    let (mut pair, mut rng) = (Pair::new("scope"), Rng::with_seed(13));
    let (mut objects, mut wanted, mut seen) = (BTreeMap::new(), Region::default(), 0);
    for _ in 0..80 {
        let (object, region) = (rng.u64(..8), any_region(&mut rng, 2).0);
        match rng.u8(..10) {
            0 => {
                pair.federates[1].unsubscribe(1).unwrap();
                wanted = Region::default();
            }
            1..4 => {
                pair.federates[1].subscribe(1, TANKS, region.clone()).unwrap();
                wanted = region;
            }
            4 if objects.remove(&object).is_some() => pair.federates[0].delete(object).unwrap(),
            _ => {
                pair.federates[0].update(object, TANKS, &region, b"state").unwrap();
                objects.insert(object, region);
            }
        }
        let in_scope = objects.iter().filter(|(_, region)| region.overlaps(&wanted));
        let expected: BTreeSet<_> = in_scope.map(|(&object, _)| object).collect();
        pair.run_until(|pair| pair.scope == expected);
        seen += expected.len();
    }
    assert!(seen > 20);
}
