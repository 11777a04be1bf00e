//! Squares on a plane, and cubes in a box.

use std::ops::{Range, RangeInclusive};

use super::{Extent, SIDE, gap};
use crate::{Class, Error, Point};

#[derive(Clone, Copy, Debug)]
pub(super) struct Square {
    cells_per_m: f64,
    origin: Point,
    /// The cell that starts at `origin`, on each axis.
    offset: [f64; 3],
    counts: [i64; 3],
}

impl Square {
    pub(super) fn plane(size_m: f64) -> Self {
        let middle = (SIDE / 2) as f64;
        let (offset, counts) = ([middle, middle, 0.0], [SIDE, SIDE, 1]);
        Self { cells_per_m: size_m.recip(), origin: Point::default(), offset, counts }
    }

    pub(super) fn bounded(size_m: f64, low: Point, high: Point) -> Result<Self, Error> {
        let mut counts = [0.0; 3];
        for (i, axis) in ['x', 'y', 'z'].into_iter().enumerate() {
            let (from, to) = (low.0[i], high.0[i]);
            if !(from.is_finite() && to.is_finite() && from <= to) {
                return Err(Error::Bounds { axis, from, to });
            }
            counts[i] = ((to - from) / size_m).ceil().max(1.0);
        }
        let cells = counts.iter().product();
        if cells >= Class::CELLS as f64 {
            return Err(Error::TooManyCells(cells));
        }
        let counts = counts.map(|count| count as i64);
        Ok(Self { cells_per_m: size_m.recip(), origin: low, offset: [0.0; 3], counts })
    }

    #[inline]
    pub(super) fn cell(&self, position: Point) -> u64 {
        let at = self.locate(position);
        let [x, y, z] = [0, 1, 2].map(|axis| self.index(axis, at[axis]));
        self.run(x..=x, y, z).start
    }

    #[inline]
    pub(super) fn cover(&self, extent: Extent, mut each: impl FnMut(Range<u64>)) {
        let (low, high) = (self.locate(extent.low), self.locate(extent.high));
        // The last factor keeps rounding from losing a point on the very rim.
        let radius = extent.radius_m * self.cells_per_m * (1.0 + 1e-9);
        let span = |axis: usize, reach: f64| {
            self.index(axis, low[axis] - reach)..=self.index(axis, high[axis] + reach)
        };
        let narrowed = |reach: f64, axis: usize, index: i64| {
            let away = gap(index as f64..index as f64 + 1.0, low[axis]..high[axis]);
            (reach * reach - away * away).max(0.0).sqrt()
        };
        let [columns, rows, layers] = self.counts;
        if radius >= (columns + rows + layers) as f64 {
            return each(0..(columns * rows * layers) as u64);
        }
        for z in span(2, radius) {
            let in_layer = narrowed(radius, 2, z);
            for y in span(1, in_layer) {
                each(self.run(span(0, narrowed(in_layer, 1, y)), y, z));
            }
        }
    }

    pub(super) fn rings(&self, centre: Point, rings: i64, mut each: impl FnMut(Range<u64>)) {
        let at = self.locate(centre);
        let span = |axis: usize| {
            let middle = self.index(axis, at[axis]);
            (middle - rings).max(0)..=(middle + rings).min(self.counts[axis] - 1)
        };
        for z in span(2) {
            span(1).for_each(|y| each(self.run(span(0), y, z)));
        }
    }

    /// A position in cells, pulled inside the grid. Pulling two positions in never moves them
    /// apart, so an observer outside still hears a target outside.
    #[inline]
    fn locate(&self, position: Point) -> [f64; 3] {
        [0, 1, 2].map(|axis| {
            let cells = (position.0[axis] - self.origin.0[axis]) * self.cells_per_m;
            (cells + self.offset[axis]).clamp(0.0, self.counts[axis] as f64)
        })
    }

    #[inline]
    fn index(&self, axis: usize, cells: f64) -> i64 {
        (cells as i64).clamp(0, self.counts[axis] - 1)
    }

    #[inline]
    fn run(&self, columns: RangeInclusive<i64>, y: i64, z: i64) -> Range<u64> {
        let row = (z * self.counts[1] + y) * self.counts[0];
        (row + columns.start()) as u64..(row + columns.end() + 1) as u64
    }
}
