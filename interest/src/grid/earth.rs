//! The Earth in bands of latitude, each cut into as many cells as keeps them about square.
//!
//! A cell depends only on the direction from the Earth's centre, and a sphere of interest is a
//! cone of directions. So neither height nor the Earth's flattening can cause a miss.

use std::f64::consts::{FRAC_PI_2, PI, TAU};
use std::ops::Range;

use super::Extent;
use crate::point::EARTH_RADIUS_M;
use crate::{Class, Error, Point};

#[derive(Clone, Copy, Debug)]
pub(super) struct Earth {
    rows: i64,
    row_rad: f64,
    /// Numbers set aside for each row; only those near the equator use them all.
    stride: i64,
}

impl Earth {
    pub(super) fn new(size_m: f64) -> Result<Self, Error> {
        let rows = (PI * EARTH_RADIUS_M / size_m).ceil();
        let stride = 2.0 * rows + 1.0;
        if rows * stride >= Class::CELLS as f64 {
            return Err(Error::TooManyCells(rows * stride));
        }
        Ok(Self { rows: rows as i64, row_rad: PI / rows, stride: stride as i64 })
    }

    pub(super) fn cell(&self, position: Point) -> u64 {
        let (latitude, turn) = direction(position);
        let row = self.row(latitude);
        let columns = self.columns(row);
        (row * self.stride + wrap(column(turn, columns), columns)) as u64
    }

    pub(super) fn rings(&self, centre: Point, rings: f64, each: impl FnMut(Range<u64>)) {
        let radius_m = rings * self.row_rad * EARTH_RADIUS_M;
        self.cover(Extent { low: centre, high: centre, radius_m }, each);
    }

    pub(super) fn cover(&self, extent: Extent, mut each: impl FnMut(Range<u64>)) {
        let Extent { low, high, radius_m } = extent;
        let centre = Point([0, 1, 2].map(|axis| low.0[axis].midpoint(high.0[axis])));
        let from_core_m = centre.distance(Point::default());
        // The last term, 6 mm at the surface, keeps rounding from losing a point on the rim.
        let sine = (radius_m + low.distance(high) / 2.0) / from_core_m + 1e-9;
        if sine >= 1.0 || sine.is_nan() || from_core_m.is_infinite() {
            return each(0..(self.rows * self.stride) as u64);
        }
        let (angle, cosine) = (sine.asin(), (1.0 - sine * sine).sqrt());
        let (latitude, turn) = direction(centre);
        let [sin_lat, cos_lat] = [centre.0[2], from_axis(centre)].map(|m| m / from_core_m);
        let widest = (sin_lat / cosine).clamp(-1.0, 1.0).asin();
        let rim = sine * sine / (2.0 + 2.0 * cosine);
        for row in self.row(latitude - angle)..=self.row(latitude + angle) {
            let south = row as f64 * self.row_rad - FRAC_PI_2;
            // The haversine formula, solved for longitude at the row's widest latitude. That
            // latitude's cosine comes from the angle sum, which spares a call in the hottest loop.
            let half = ((widest.clamp(south, south + self.row_rad) - latitude) / 2.0).sin();
            let square = half * half;
            let cos_at =
                cos_lat * (1.0 - 2.0 * square) - sin_lat * 2.0 * half * (1.0 - square).sqrt();
            let scale = cos_at * cos_lat;
            let spread = if scale > 0.0 { (rim - square) / scale } else { 1.0 };
            let reach = spread.clamp(0.0, 1.0).sqrt().asin() / PI;
            let columns = self.columns(row);
            let (first, last) = (column(turn - reach, columns), column(turn + reach, columns));
            let mut run = |from: i64, to: i64| {
                each((row * self.stride + from) as u64..(row * self.stride + to) as u64);
            };
            if last - first + 1 >= columns {
                // With the unused numbers, so that whole rows merge into one range.
                run(0, self.stride);
                continue;
            }
            let (first, last) = (wrap(first, columns), wrap(last, columns));
            if first <= last {
                run(first, last + 1);
            } else {
                // Across the date line.
                run(0, last + 1);
                run(first, columns);
            }
        }
    }

    fn row(&self, latitude: f64) -> i64 {
        (((latitude + FRAC_PI_2) / self.row_rad) as i64).clamp(0, self.rows - 1)
    }

    /// Hosts must agree on this exactly, whatever their maths library, so the sine of the angle
    /// from the pole is Bhaskara's approximation, which needs only arithmetic.
    fn columns(&self, row: i64) -> i64 {
        let along = (row as f64 + 0.5) / self.rows as f64;
        let product = along * (1.0 - along);
        let sine = 16.0 * product / (5.0 - 4.0 * product);
        ((sine * self.stride as f64) as i64).clamp(1, self.stride)
    }
}

/// The geocentric latitude, and the longitude as a fraction of a turn east of the date line.
fn direction(position: Point) -> (f64, f64) {
    let [x, y, z] = position.0;
    (z.atan2(from_axis(position)), y.atan2(x) / TAU + 0.5)
}

fn from_axis(Point([x, y, _]): Point) -> f64 {
    (x * x + y * y).sqrt()
}

/// The column at up to a turn either side of the first. The turn added makes the cast round down.
fn column(turn: f64, columns: i64) -> i64 {
    ((turn + 1.0) * columns as f64) as i64 - columns
}

fn wrap(column: i64, columns: i64) -> i64 {
    if (0..columns).contains(&column) { column } else { column.rem_euclid(columns) }
}
