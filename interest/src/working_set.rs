//! Each entity's working set, and their merge into one host's subscriptions.

use std::cmp::Ordering;
use std::ops::{Range, RangeInclusive};

use foldhash::HashMap;
use gak::{Tag, TagSet};
use gak_node::Handle;
use smallvec::SmallVec;

use crate::{Area, Changes, Grid, Subscriptions};

/// The multiples of this spread evenly, modulo 1, however many are taken.
const GOLDEN_STEP: f64 = 0.618_033_988_749_895;

/// What one host's entities want to hear.
///
/// [`place`](Self::place) each entity as it moves, and [`sync`](Self::sync) once a frame.
#[derive(Debug)]
pub struct Interest {
    grid: Grid,
    /// Positions in `sets`, which is dense so that a frame in a steady order reads it in order.
    slots: HashMap<u64, u32>,
    sets: Vec<WorkingSet>,
    /// The slot after the one last used, which in such a frame saves the look-up.
    next_slot: usize,
    /// Counts of cells, where the grid has regions. Only cells that come or go reach `tags`.
    cells: Subscriptions,
    tags: Subscriptions,
    scratch: Vec<Range<u64>>,
}

#[derive(Debug)]
struct WorkingSet {
    entity: u64,
    areas: SmallVec<[Area; 1]>,
    runs: Vec<Range<u64>>,
}

impl Interest {
    /// No entities yet.
    pub fn new(grid: Grid) -> Self {
        Self {
            grid,
            slots: Default::default(),
            sets: Default::default(),
            next_slot: 0,
            cells: Default::default(),
            tags: Default::default(),
            scratch: Default::default(),
        }
    }

    /// The grid that areas are laid on.
    pub fn grid(&self) -> &Grid {
        &self.grid
    }

    /// Gives `entity` one area, in place of any that it had.
    #[inline]
    pub fn place(&mut self, entity: u64, area: Area) {
        self.set(entity, &[area]);
    }

    /// Gives `entity` several areas, such as a gun's position and its impact zone.
    pub fn place_all(&mut self, entity: u64, areas: impl IntoIterator<Item = Area>) {
        self.set(entity, &areas.into_iter().collect::<SmallVec<[Area; 4]>>());
    }

    /// Forgets `entity`, if it was placed.
    pub fn remove(&mut self, entity: u64) {
        self.set(entity, &[]);
        if let Some(slot) = self.slots.remove(&entity) {
            self.sets.swap_remove(slot as usize);
            if let Some(moved) = self.sets.get(slot as usize) {
                self.slots.insert(moved.entity, slot);
            }
        }
    }

    /// Counts one more holder of tags that are not places, such as a radio net's.
    pub fn hold(&mut self, tags: RangeInclusive<Tag>) {
        self.tags.hold(tags);
    }

    /// Undoes one [`hold`](Self::hold) of the same tags.
    pub fn release(&mut self, tags: RangeInclusive<Tag>) {
        self.tags.release(tags);
    }

    /// Commits, and makes the changes to `node`'s subscriptions.
    pub fn sync(&mut self, node: &Handle) {
        self.commit().apply(node);
    }

    /// Merges everything placed since the last commit, and says what that changed.
    pub fn commit(&mut self) -> Changes {
        if let Some(regions) = self.grid.regions() {
            let cells = self.cells.commit();
            for (changed, sign) in [(cells.joined, 1), (cells.left, -1)] {
                for run in changed.ranges() {
                    regions.split(run.start().0..run.end().0 + 1, |tags, cells| {
                        self.tags.step(tags.start, sign * cells);
                        self.tags.step(tags.end, -sign * cells);
                    });
                }
            }
        }
        self.tags.commit()
    }

    /// Whether anything wanted `tag` at the last commit.
    pub fn contains(&self, tag: Tag) -> bool {
        self.tags.contains(tag)
    }

    /// Everything that was wanted at the last commit.
    pub fn tags(&self) -> TagSet {
        self.tags.tags()
    }

    fn slot(&mut self, entity: u64) -> usize {
        let mut slot = self.next_slot;
        if self.sets.get(slot).is_none_or(|set| set.entity != entity) {
            slot = *self.slots.entry(entity).or_insert_with(|| {
                self.sets.push(WorkingSet { entity, areas: SmallVec::new(), runs: Vec::new() });
                self.sets.len() as u32 - 1
            }) as usize;
        }
        self.next_slot = slot + 1;
        slot
    }

    fn set(&mut self, entity: u64, areas: &[Area]) {
        let slot = self.slot(entity);
        let set = &mut self.sets[slot];
        let mut pairs = set.areas.iter().zip(areas);
        if set.areas.len() == areas.len() && pairs.all(|(held, next)| held.serves(next)) {
            return;
        }
        // Entities that start together would all use up their slack in the same frame, so each
        // counts on a different share of it the first time.
        let share = if set.areas.is_empty() { (slot as f64 * GOLDEN_STEP).fract() } else { 1.0 };
        set.areas = areas.iter().map(|area| area.scale_slack(share)).collect();

        let runs = &mut self.scratch;
        runs.clear();
        for area in areas {
            self.grid.cover(area, |run| match runs.last_mut() {
                Some(last) if last.end == run.start => last.end = run.end,
                _ => runs.push(run),
            });
        }
        if *runs != set.runs {
            let counts =
                if self.grid.regions().is_some() { &mut self.cells } else { &mut self.tags };
            move_edges(counts, &set.runs, runs, |run| run.start, 1);
            move_edges(counts, &set.runs, runs, |run| run.end, -1);
            set.runs.clone_from(runs);
        }
    }
}

/// Takes the steps at one end of the `old` runs away and adds those of the `new`. Most are in both
/// lists, and are skipped.
#[inline]
fn move_edges(
    counts: &mut Subscriptions,
    mut old: &[Range<u64>],
    mut new: &[Range<u64>],
    edge: impl Fn(&Range<u64>) -> u64,
    sign: i64,
) {
    while let ([gone, old_rest @ ..], [come, new_rest @ ..]) = (old, new) {
        match edge(gone).cmp(&edge(come)) {
            Ordering::Equal => (old, new) = (old_rest, new_rest),
            Ordering::Less => {
                counts.step(edge(gone), -sign);
                old = old_rest;
            }
            Ordering::Greater => {
                counts.step(edge(come), sign);
                new = new_rest;
            }
        }
    }
    old.iter().for_each(|run| counts.step(edge(run), -sign));
    new.iter().for_each(|run| counts.step(edge(run), sign));
}
