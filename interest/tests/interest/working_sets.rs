use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fastrand::Rng;
use gak::{Tag, TagSet};
use gak_interest::{Area, Class, Fuzz, Grid, Interest, Point, Subscriptions};

use crate::{heading, plus, within};

/// By the north pole, so that one patch of positions serves for the flat grids and the Earth.
fn somewhere(rng: &mut Rng, spread: f64) -> [f64; 3] {
    [within(rng, spread), within(rng, spread), 6_356_752.0]
}

fn any_area(rng: &mut Rng) -> Area {
    let (at, other) = (somewhere(rng, 1_500.0), somewhere(rng, 1_500.0));
    match rng.u8(..40) {
        0 => Area::everywhere(),
        1..8 => Area::between(at, other),
        8..16 => Area::rings(at, rng.u16(..3)),
        _ => Area::circle(at, rng.f64() * 600.0),
    }
}

fn grids() -> [Grid; 3] {
    [Grid::square(200.0), Grid::hexagons(150.0), Grid::earth(200.0)].map(Result::unwrap)
}

fn with_regions(grid: Grid, rng: &mut Rng) -> Grid {
    let mut blob = || Area::circle(somewhere(rng, 1_500.0), rng.f64() * 400.0);
    grid.with_regions((0..8).map(|_| [blob(), blob()]))
}

#[test]
fn the_incremental_set_always_equals_the_set_computed_afresh() {
    let mut rng = Rng::with_seed(5);
    for grid in grids().into_iter().chain(grids().map(|grid| with_regions(grid, &mut rng))) {
        let mut interest = Interest::new(grid.clone());
        let (mut placed, mut subscribed) = (BTreeMap::new(), TagSet::new());
        for _ in 0..200 {
            for _ in 0..rng.usize(..4) {
                let entity = rng.u64(..6);
                let area = |rng: &mut Rng| any_area(rng).class(Class::new(rng.u16(..2)));
                let areas: Vec<_> = (0..rng.usize(..3)).map(|_| area(&mut rng)).collect();
                match areas[..] {
                    [] => interest.remove(entity),
                    _ => interest.place_all(entity, areas.clone()),
                }
                placed.insert(entity, areas);
            }
            let mut afresh = TagSet::new();
            placed.values().flatten().for_each(|&area| afresh.union_with(&grid.tags(area)));
            let (mut joined, mut left) = (afresh.clone(), subscribed.clone());
            joined.subtract(&subscribed);
            left.subtract(&afresh);

            let changes = interest.commit();
            assert_eq!((changes.joined, changes.left), (joined, left));
            assert_eq!(interest.tags(), afresh);
            subscribed = afresh;
        }
    }
}

#[test]
fn regions_match_a_table_made_cell_by_cell() {
    let (plain, mut rng) = (Grid::square(200.0).unwrap(), Rng::with_seed(6));
    let middle = |i: i32| f64::from(i) * 200.0 + 100.0;
    let cells = || (-12..12).flat_map(|y| (-12..12).map(move |x| [middle(x), middle(y)]));
    for _ in 0..20 {
        let mut blob = || Area::circle(somewhere(&mut rng, 1_500.0), rng.f64() * 600.0);
        let regions: Vec<_> = (0..5).map(|_| [blob(), blob()]).collect();
        let grid = plain.clone().with_regions(regions.clone());
        let mut table = BTreeMap::new();
        for parts in regions {
            let parts = parts.map(|area| plain.tags(area));
            let inside = |tag: &Tag| parts.iter().any(|part| part.contains(*tag));
            let free = cells().map(|at| plain.tag(at)).filter(|tag| !table.contains_key(tag));
            let members: Vec<_> = free.filter(inside).collect();
            table.extend(members.iter().map(|&tag| (tag, members[0])));
        }
        let region = |at| table.get(&plain.tag(at)).copied().unwrap_or(plain.tag(at));
        assert!(cells().all(|at| grid.tag(at) == region(at)));

        let area = blob();
        let touched = plain.tags(area);
        let expected = cells().filter(|&at| touched.contains(plain.tag(at))).map(region).collect();
        assert_eq!(grid.tags(area), expected);
    }
}

#[test]
fn reference_counts_match_a_count_for_each_tag() {
    let (mut rng, mut merged, mut held) = (Rng::with_seed(7), Subscriptions::new(), Vec::new());
    let tags: Vec<_> = (0..8).chain(u64::MAX - 7..=u64::MAX).map(Tag).collect();
    for _ in 0..2_000 {
        if rng.usize(..5) < held.len() {
            merged.release(held.swap_remove(rng.usize(..held.len())));
        } else {
            let range = tags[rng.usize(..16)]..=tags[rng.usize(..16)];
            merged.hold(range.clone());
            held.push(range);
        }
        merged.commit();
        for tag in &tags {
            assert_eq!(merged.contains(*tag), held.iter().any(|range| range.contains(tag)));
        }
    }
}

/// Runs ten hosts of one entity each in steps of 100 ms. Each places its area and publishes once a
/// second, and a subscription takes 300 ms. Counts the sightings that were due, and those for which
/// the observer had not heard the target's last update.
fn sightings(grid: &Grid, area: impl Fn([f64; 3], f64) -> Area) -> (u32, u32) {
    let (mut rng, mut due, mut missed) = (Rng::with_seed(8), 0, 0);
    let speeds = [0.0, 10.0, 30.0, 30.0, 300.0, 300.0, 600.0, 600.0, 600.0, 600.0];
    let mut at = speeds.map(|_| somewhere(&mut rng, 2_000.0));
    let mut step = [[0.0; 3]; 10];
    let mut hosts = speeds.map(|_| (Interest::new(grid.clone()), VecDeque::new()));
    let mut heard = [[false; 10]; 10];
    for tick in 0..3_000 {
        for (i, (interest, live)) in hosts.iter_mut().enumerate() {
            if rng.u8(..30) == 0 {
                let goal = somewhere(&mut rng, 2_000.0);
                let scale = speeds[i] / 10.0 / Point(goal).distance(Point(at[i]));
                step[i] = [0, 1, 2].map(|axis| (goal[axis] - at[i][axis]) * scale);
            }
            at[i] = plus(at[i], step[i]);
            if (tick + i) % 10 == 0 {
                interest.place(0, area(at[i], speeds[i]));
                interest.commit();
            }
            live.push_back(interest.tags());
            if live.len() > 4 {
                live.pop_front();
            }
        }
        for (observer, target) in (0..10).flat_map(|o| (0..10).map(move |t| (o, t))) {
            if (tick + target) % 10 == 0 {
                heard[observer][target] = hosts[observer].1[0].contains(grid.tag(at[target]));
            }
            if tick > 30 && Point(at[observer]).distance(Point(at[target])) <= 1_000.0 {
                due += 1;
                missed += u32::from(!heard[observer][target]);
            }
        }
    }
    (due, missed)
}

#[test]
fn fuzzy_areas_miss_no_fast_mover_where_plain_circles_do() {
    let fuzz = Fuzz::new(600.0, Duration::from_secs(1)).latency(Duration::from_millis(300));
    let irregular = with_regions(Grid::square(200.0).unwrap(), &mut Rng::with_seed(9));
    for grid in grids().into_iter().chain([irregular]) {
        let (due, missed) = sightings(&grid, |at, speed| fuzz.area(at, 1_000.0, speed));
        assert!(due > 40_000 && missed == 0, "{missed} of {due} on {grid:?}");
        assert!(sightings(&grid, |at, _| Area::circle(at, 1_000.0)).1 > 0);
    }
}

#[test]
fn slack_makes_a_fast_mover_change_its_cells_less_often() {
    let changes = |hold_s| {
        let fuzz = Fuzz::new(300.0, Duration::from_millis(100)).hold(Duration::from_secs(hold_s));
        let mut interest = Interest::new(Grid::square(500.0).unwrap());
        let (step, mut at) = (heading(&mut Rng::with_seed(10), 30.0), [0.0; 3]);
        let changed = (0..1_000).filter(|_| {
            at = plus(at, step);
            interest.place(1, fuzz.area(at, 10_000.0, 300.0));
            !interest.commit().is_empty()
        });
        changed.count()
    };
    assert!(changes(5) <= 22 && changes(0) > 200);
}
