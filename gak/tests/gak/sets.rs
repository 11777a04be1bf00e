use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use fastrand::Rng;
use gak::{Costs, Demand, Flow, HostId, HostSet, Limits, Tag, TagSet};

use crate::support::hosts;

#[test]
fn host_sets_agree_with_a_tree_set() {
    let (mut rng, hasher) = (Rng::with_seed(1), RandomState::new());
    for _ in 0..2000 {
        let mut draw = || -> BTreeSet<u16> {
            let last = rng.choice([5, 70, 130, 300, u16::MAX]).unwrap();
            (0..rng.usize(..12)).map(|_| rng.u16(..=last)).collect()
        };
        let (a, b) = (draw(), draw());
        let apply = |operation: fn(&mut HostSet, &HostSet), expected: BTreeSet<u16>| {
            let mut set = hosts(a.clone());
            operation(&mut set, &hosts(b.clone()));
            assert!(set.iter().map(|host| host.0).eq(expected.iter().copied()));
            assert_eq!((set.len(), set.is_empty()), (expected.len(), expected.is_empty()));
            assert_eq!(set, hosts(expected.clone()), "equal sets are equal whatever their history");
            assert_eq!(hasher.hash_one(&set), hasher.hash_one(hosts(expected)));
        };
        apply(HostSet::union_with, &a | &b);
        apply(HostSet::subtract, &a - &b);
        apply(HostSet::intersect_with, &a & &b);
        let mut set = hosts(a.clone());
        assert_eq!(set.intersection_len(&hosts(b.clone())), (&a & &b).len());
        for host in b {
            assert_eq!(set.insert(HostId(host)), !a.contains(&host));
            assert!(set.remove(HostId(host)) && !set.remove(HostId(host)));
        }
    }
}

#[test]
fn tag_sets_agree_with_a_tree_set_at_both_ends_of_the_tags() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..3000 {
        let base = rng.choice([0, u64::MAX - 47]).unwrap();
        let mut draw = || {
            let count = rng.usize(..7);
            let range = |_| {
                let first = base + rng.u64(..40);
                (first, first + rng.u64(..=8))
            };
            let ranges: Vec<_> = (0..count).map(range).collect();
            let model: BTreeSet<u64> =
                ranges.iter().flat_map(|&(first, last)| first..=last).collect();
            (ranges.iter().map(|&(first, last)| Tag(first)..=Tag(last)).collect::<TagSet>(), model)
        };
        let ((a, model_a), (b, model_b)) = (draw(), draw());
        let (mut union, mut difference) = (a.clone(), a.clone());
        union.union_with(&b);
        difference.subtract(&b);
        for (set, model) in
            [(union, &model_a | &model_b), (difference, &model_a - &model_b), (a, model_a)]
        {
            assert_eq!(set, model.iter().copied().map(Tag).collect());
            assert_eq!(set.len(), model.len() as u64);
            assert!((base..=base + 47).all(|tag| set.contains(Tag(tag)) == model.contains(&tag)));
            let mut neighbours = set.ranges().zip(set.ranges().skip(1));
            assert!(neighbours.all(|(one, next)| one.end().0 + 1 < next.start().0));
        }
    }
}

#[test]
fn the_set_of_all_tags_saturates_its_length() {
    assert_eq!(TagSet::from_iter([Tag(0)..=Tag(u64::MAX)]).len(), u64::MAX);
}

#[test]
fn demand_adds_up_repeated_flows_and_drops_senseless_ones() {
    let flow = |sender, tag, rate| Flow { sender: HostId(sender), tag: Tag(tag), rate };
    let interest =
        vec![Arc::new(TagSet::from_iter([Tag(0)..=Tag(9)])), Arc::new(TagSet::from_iter([Tag(7)]))];
    let flows = vec![
        flow(1, 7, 2.0),
        flow(0, 3, 1.0),
        flow(1, 7, 3.0),
        flow(0, 4, f64::NAN),
        flow(0, 5, -1.0),
        flow(2, 6, 1.0),
    ];
    let demand = Demand::new(Limits::new(1), Costs::UNIT, interest, flows);
    let tags: Vec<_> =
        demand.tags().map(|tag| (tag.tag.0, tag.rate, tag.subscribers.clone())).collect();
    assert_eq!(tags, [(3, 1.0, hosts([0])), (7, 5.0, hosts([0, 1]))]);
}
