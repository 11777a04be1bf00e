//! Routing spaces: from regions to tags.
//!
//! An update is published once, whatever its region's size. Each dimension has a slot for every
//! cell, one for every pair of neighbours, and one for anything wider. An update takes the slot
//! that holds it in each dimension, and a subscriber takes every slot that it touches.

use std::ops::{Range, RangeInclusive};

use gak::{Tag, TagSet};

use super::Region;
use crate::{Class, Error};

const MAX_CELLS: usize = 1_000_000;
const MAX_DIMENSIONS: usize = 16;
/// An extent that would need more ranges of tags than this listens more widely instead.
const MAX_RANGES: u64 = 4096;

/// One axis of a routing space, divided into cells. The outer cells reach to infinity.
#[derive(Clone, Debug)]
pub struct Dimension {
    /// The boundaries between cells, ascending.
    cuts: Vec<f64>,
}

impl Dimension {
    /// `cells` equal cells over `range`.
    pub fn uniform(range: Range<f64>, cells: usize) -> Result<Self, Error> {
        if cells > MAX_CELLS {
            return Err(Error::Dimension);
        }
        let size = (range.end - range.start) / cells as f64;
        Self::with_bounds((0..=cells).map(|cut| range.start + size * cut as f64))
    }

    /// A cell between each bound and the next.
    pub fn with_bounds(bounds: impl IntoIterator<Item = f64>) -> Result<Self, Error> {
        let bounds: Vec<_> = bounds.into_iter().take(MAX_CELLS + 2).collect();
        let ascending = bounds.is_sorted_by(|a, b| a < b) && bounds.iter().all(|b| b.is_finite());
        match &bounds[..] {
            [_, cuts @ .., _] if ascending && cuts.len() < MAX_CELLS => {
                Ok(Self { cuts: cuts.into() })
            }
            _ => Err(Error::Dimension),
        }
    }

    /// Slot 2i is cell i, slot 2i + 1 is cells i and i + 1, and this last one is anything wider.
    fn wide(&self) -> u64 {
        2 * self.cuts.len() as u64 + 1
    }

    fn cells(&self, range: &Range<f64>) -> (u64, u64) {
        let first = self.cuts.partition_point(|&cut| cut <= range.start);
        (first as u64, self.cuts.partition_point(|&cut| cut < range.end) as u64)
    }

    fn slot(&self, range: &Range<f64>) -> u64 {
        let (first, last) = self.cells(range);
        if (first..first + 2).contains(&last) { first + last } else { self.wide() }
    }

    /// The slots that `range` touches, besides the wide one.
    fn touched(&self, range: &Range<f64>) -> RangeInclusive<u64> {
        let (first, last) = self.cells(range);
        (2 * first).saturating_sub(1)..=(2 * last + 1).min(self.wide() - 1)
    }
}

/// The dimensions in which a class's regions lie. Every host must use the same ones.
///
/// The cells decide only how much traffic is sent in vain, never what is delivered. Make them
/// larger than most update regions.
#[derive(Clone, Debug)]
pub struct RoutingSpace {
    dimensions: Vec<Dimension>,
}

impl RoutingSpace {
    /// A space of 1 to 16 dimensions.
    pub fn new(dimensions: impl Into<Vec<Dimension>>) -> Result<Self, Error> {
        let dimensions = dimensions.into();
        if !(1..=MAX_DIMENSIONS).contains(&dimensions.len()) {
            return Err(Error::Dimensions(dimensions.len()));
        }
        let slots = dimensions.iter().map(|dimension| dimension.wide() as f64 + 1.0).product();
        if slots > Class::CELLS as f64 {
            return Err(Error::TooManyCells(slots));
        }
        Ok(Self { dimensions })
    }

    /// The one tag on which an update with this region is published.
    pub fn tag(&self, class: Class, region: &Region) -> Result<Tag, Error> {
        region.check(self.dimensions.len())?;
        let slot = self.dimensions.iter().enumerate().fold(0, |outer, (axis, dimension)| {
            let ranges = region.extents.iter().map(|extent| extent[axis].clone());
            let hull = ranges.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
            outer * (dimension.wide() + 1) + hull.map_or(0, |hull| dimension.slot(&hull))
        });
        Ok(class.tag(slot))
    }

    /// The tags of every update that could overlap this region.
    pub fn tags(&self, class: Class, region: &Region) -> Result<TagSet, Error> {
        region.check(self.dimensions.len())?;
        let runs = region.extents.iter().flat_map(|extent| self.runs(extent));
        Ok(runs.map(|run| class.tag(run.start)..=class.tag(run.end - 1)).collect())
    }

    pub(super) fn dimensions(&self) -> usize {
        self.dimensions.len()
    }

    /// Narrows the whole space by one dimension after another, for as long as the limit allows.
    fn runs(&self, extent: &[Range<f64>]) -> Vec<Range<u64>> {
        let mut runs = Vec::from([Range { start: 0, end: 1 }]);
        for (dimension, range) in self.dimensions.iter().zip(extent) {
            let (touched, slots) = (dimension.touched(range), dimension.wide() + 1);
            let outer: u64 = runs.iter().map(|run| run.end - run.start).sum();
            if 2 * outer > MAX_RANGES || touched == (0..=slots - 2) {
                runs.iter_mut().for_each(|run| *run = run.start * slots..run.end * slots);
            } else {
                let rows = runs.into_iter().flatten().map(|outer| outer * slots);
                let near = |row| row + touched.start()..row + touched.end() + 1;
                runs = rows.flat_map(|row| [near(row), row + slots - 1..row + slots]).collect();
            }
        }
        runs
    }
}
