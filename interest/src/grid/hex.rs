//! Hexagons with a corner at the top, in axial coordinates: row r, and column q along it.
//!
//! Lengths here are in radii. Cell (q, r) has its centre at x = √3 (q + r / 2), y = 3 r / 2.

use std::ops::Range;

use super::{Extent, SIDE, gap};
use crate::Point;

const SQRT_3: f64 = 1.732_050_807_568_877_2;
const MIDDLE: i64 = SIDE / 2;
/// Positions are pulled to within this many radii of the origin, where every cell has a number.
const LIMIT: f64 = MIDDLE as f64;

#[derive(Clone, Copy, Debug)]
pub(super) struct Hex {
    radii_per_m: f64,
}

impl Hex {
    pub(super) fn new(radius_m: f64) -> Self {
        Self { radii_per_m: radius_m.recip() }
    }

    pub(super) fn cell(&self, position: Point) -> u64 {
        let (q, r) = self.axial(position);
        run(q, q, r).start
    }

    pub(super) fn cover(&self, extent: Extent, mut each: impl FnMut(Range<u64>)) {
        let ([left, bottom], [right, top]) = (self.locate(extent.low), self.locate(extent.high));
        // The last term keeps rounding from losing a point on an edge.
        let radius = extent.radius_m * self.radii_per_m + 1e-7;
        if radius >= 3.0 * LIMIT {
            return each(0..(SIDE * SIDE) as u64);
        }
        let first_row = ((bottom - radius - 1.0) / 1.5).ceil().max(-LIMIT) as i64;
        let last_row = ((top + radius + 1.0) / 1.5).floor().min(LIMIT) as i64;
        for r in first_row..=last_row {
            let y = 1.5 * r as f64;
            let reach = half_width(radius, gap(y..y, bottom..top));
            let column = |x: f64| x / SQRT_3 - r as f64 / 2.0;
            let first = column(left - reach).ceil().max(-LIMIT) as i64;
            let last = column(right + reach).floor().min(LIMIT) as i64;
            if first <= last {
                each(run(first, last, r));
            }
        }
    }

    pub(super) fn rings(&self, centre: Point, rings: i64, mut each: impl FnMut(Range<u64>)) {
        let (q, r) = self.axial(centre);
        for row in -rings..=rings {
            each(run(q - rings - row.min(0), q + rings - row.max(0), r + row));
        }
    }

    fn locate(&self, Point([x, y, _]): Point) -> [f64; 2] {
        [x, y].map(|metres| (metres * self.radii_per_m).clamp(-LIMIT, LIMIT))
    }

    /// The cell with the nearest centre, which is in one of the two nearest rows.
    fn axial(&self, position: Point) -> (i64, i64) {
        let [x, y] = self.locate(position);
        let below = (y / 1.5).floor();
        let [low, high] = [below, below + 1.0].map(|r| {
            let q = (x / SQRT_3 - r / 2.0).round();
            let away = (x - SQRT_3 * (q + r / 2.0)).powi(2) + (y - 1.5 * r).powi(2);
            (away, (q as i64, r as i64))
        });
        if low.0 <= high.0 { low.1 } else { high.1 }
    }
}

/// Half the width, `height` above its centre, of a hexagon grown by `radius` on every side.
fn half_width(radius: f64, height: f64) -> f64 {
    let arc = |corner: f64| (radius * radius - (height - corner).powi(2)).max(0.0).sqrt();
    let rise = radius * SQRT_3 / 2.0;
    if height <= 0.5 {
        SQRT_3 / 2.0 + radius
    } else if height <= 0.5 + rise {
        SQRT_3 / 2.0 + arc(0.5)
    } else if height <= 1.0 + rise {
        SQRT_3 * (1.0 - height) + 2.0 * radius
    } else {
        arc(1.0)
    }
}

fn run(first: i64, last: i64, r: i64) -> Range<u64> {
    let row = (r + MIDDLE) * SIDE + MIDDLE;
    (row + first) as u64..(row + last + 1) as u64
}
