//! The table from cell to irregular region.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::Class;

/// Ascending, disjoint runs of cells, each with its region: the number of that region's first cell.
#[derive(Debug)]
pub(crate) struct Regions(Vec<(Range<u64>, u64)>);

impl Regions {
    /// Each item is one region's cells. An earlier region keeps the cells that it shares.
    pub(super) fn new(regions: impl Iterator<Item = Vec<Range<u64>>>) -> Self {
        let mut taken = BTreeMap::<u64, (u64, u64)>::new();
        for mut runs in regions {
            runs.sort_unstable_by_key(|run| run.start);
            let mut first_cell = None;
            for Range { mut start, end } in runs {
                while start < end {
                    match taken.range(..=start).next_back() {
                        Some((_, &(until, _))) if until > start => start = until,
                        _ => {
                            let until = taken.range(start..end).next().map_or(end, |(&at, _)| at);
                            taken.insert(start, (until, *first_cell.get_or_insert(start)));
                        }
                    }
                }
            }
        }
        Self(taken.into_iter().map(|(start, (end, region))| (start..end, region)).collect())
    }

    pub(super) fn region(&self, cell: u64) -> u64 {
        self.overlapping(cell..cell + 1).next().map_or(cell, |(_, region)| *region)
    }

    /// Turns a run of one class's cell tags into the tags that they publish on, each with the
    /// number of the run's cells that it stands for.
    pub(crate) fn split(&self, tags: Range<u64>, mut each: impl FnMut(Range<u64>, i64)) {
        let first = Class::of(tags.start).tag(0).0;
        let (mut at, end) = (tags.start - first, tags.end - first);
        for (cells, region) in self.overlapping(at..end) {
            if at < cells.start {
                each(first + at..first + cells.start, 1);
            }
            let shared = at.max(cells.start)..end.min(cells.end);
            each(first + region..first + region + 1, (shared.end - shared.start) as i64);
            at = shared.end;
        }
        if at < end {
            each(first + at..first + end, 1);
        }
    }

    fn overlapping(&self, cells: Range<u64>) -> impl Iterator<Item = &(Range<u64>, u64)> {
        let first = self.0.partition_point(|(run, _)| run.end <= cells.start);
        self.0[first..].iter().take_while(move |(run, _)| run.start < cells.end)
    }
}
