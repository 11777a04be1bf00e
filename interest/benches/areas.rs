//! The time to update 100,000 moving entities' areas, and the memory to hear 56 million cells.

use std::alloc::System;
use std::error::Error;
use std::f64::consts::TAU;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use gak::TagSet;
use gak_interest::{Area, Fuzz, Grid, Interest, Point};
use gak_node::{Config, Node};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const ENTITIES: usize = 100_000;
const FRAME: Duration = Duration::from_millis(100);
const FRAMES: u32 = 45;
const CELL_M: f64 = 2_000.0;
const RANGE_M: f64 = 5_000.0;
const TOP_SPEED_M_S: f64 = 300.0;

fn main() -> Result<(), Box<dyn Error>> {
    let node = Node::join(&Config::new(format!("areas-{}", std::process::id())))?;
    let fuzz = Fuzz::new(TOP_SPEED_M_S, FRAME);
    let exact = |at: Point, _| Area::circle(at, RANGE_M);
    let fuzzy = |at: Point, speed_m_s| fuzz.area(at, RANGE_M, speed_m_s);

    println!("{ENTITIES} entities, a tenth at 300 m/s and the rest at 15; ms a frame");
    println!("{:<28}{:>8}{:>8}{:>8}", "", "median", "worst", "first");
    let mut baseline = CountPerCell::default();
    let square = Grid::square(CELL_M)?;
    time("a count for each cell", 5, |movers| baseline.frame(&square, movers));
    for (name, grid) in [
        ("squares", square.clone()),
        ("hexagons", Grid::hexagons(CELL_M * 0.62)?),
        ("the Earth", Grid::earth(CELL_M)?),
    ] {
        for (kind, area) in [("exact", &exact as &dyn Fn(Point, f64) -> Area), ("fuzzy", &fuzzy)] {
            let mut interest = Interest::new(grid.clone());
            time(&format!("{name}, {kind}"), FRAMES, |movers| {
                for (entity, mover) in (0..).zip(movers) {
                    interest.place(entity, area(mover.at, mover.speed_m_s));
                }
                interest.sync(&node);
            });
            interest.tags().ranges().for_each(|tags| node.unsubscribe_range(tags));
        }
    }
    drop(node);
    broad_receiver()
}

struct Mover {
    at: Point,
    step: [f64; 2],
    speed_m_s: f64,
}

/// The movers are scattered over 2,000 km square. That is at the north pole, so that the same
/// positions serve on the flat grids and on the Earth.
fn time(name: &str, frames: u32, mut frame: impl FnMut(&[Mover])) {
    let mut rng = fastrand::Rng::with_seed(1);
    let mover = |n: usize| {
        let [x, y] = [(); 2].map(|()| (rng.f64() - 0.5) * 2e6);
        let speed_m_s = if n.is_multiple_of(10) { TOP_SPEED_M_S } else { 15.0 };
        let step = <[f64; 2]>::from((rng.f64() * TAU).sin_cos());
        let step = step.map(|part| part * speed_m_s * FRAME.as_secs_f64());
        Mover { at: Point([x, y, (6.357e6_f64.powi(2) - x * x - y * y).sqrt()]), step, speed_m_s }
    };
    let mut movers: Vec<_> = (0..ENTITIES).map(mover).collect();
    let mut times_ms = Vec::new();
    for _ in 0..=frames {
        for Mover { at: Point([x, y, _]), step, .. } in &mut movers {
            (*x, *y) = (*x + step[0], *y + step[1]);
        }
        let began = Instant::now();
        frame(&movers);
        times_ms.push(began.elapsed().as_secs_f64() * 1e3);
    }
    let first = times_ms.remove(0);
    times_ms.sort_by(f64::total_cmp);
    let (median, worst) = (times_ms[times_ms.len() / 2], times_ms[times_ms.len() - 1]);
    println!("{name:<28}{median:>8.1}{worst:>8.1}{first:>8.1}");
}

/// The plain way: find each entity's cells, and if they have changed, recount those that differ.
#[derive(Default)]
struct CountPerCell {
    sets: Vec<TagSet>,
    counts: HashMap<u64, i32>,
}

impl CountPerCell {
    fn frame(&mut self, grid: &Grid, movers: &[Mover]) {
        self.sets.resize(movers.len(), TagSet::new());
        for (set, mover) in self.sets.iter_mut().zip(movers) {
            let next = grid.tags(Area::circle(mover.at, RANGE_M));
            if next != *set {
                for (mut only, other, by) in [(next.clone(), &*set, 1), (set.clone(), &next, -1)] {
                    only.subtract(other);
                    let cells = only.ranges().flat_map(|tags| tags.start().0..=tags.end().0);
                    cells.for_each(|cell| *self.counts.entry(cell).or_default() += by);
                }
                *set = next;
            }
        }
    }
}

/// Counts every byte allocated, freed or not, by the subscriber and by a host that learns of it.
fn broad_receiver() -> Result<(), Box<dyn Error>> {
    let config = Config::new(format!("broad-{}", std::process::id()));
    let (sender, mut receiver) = (Node::join(&config)?, Node::join(&config)?);
    let far_corner = [700e3, 500e3, 20e3];
    let grid = Grid::cubes(500.0, [0.0; 3], far_corner)?;

    let allocations = Region::new(ALLOCATOR);
    let mut interest = Interest::new(grid.clone());
    interest.place(1, Area::between([0.0; 3], far_corner));
    interest.sync(&receiver);
    receiver.wait_live(Duration::from_secs(5))?;
    let bytes = allocations.change().bytes_allocated;

    sender.publish_reliable(grid.tag([350e3, 499e3, 9e3]), b"heard")?;
    receiver.recv_timeout(Duration::from_secs(5))?.ok_or("the broad receiver heard nothing")?;
    println!("subscribing to {} cells allocates {bytes} bytes on two nodes", interest.tags().len());
    Ok(())
}
