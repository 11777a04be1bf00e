//! Grids: from a place to its cell, and from an area to the cells that it touches.
//!
//! Every grid numbers its cells row by row, so an area is a few runs however many cells it has.

mod earth;
mod hex;
mod regions;
mod square;

use std::ops::Range;
use std::sync::Arc;

use gak::{Tag, TagSet};

use self::earth::Earth;
use self::hex::Hex;
pub(crate) use self::regions::Regions;
use self::square::Square;
use crate::area::Shape;
use crate::{Area, Class, Error, Point};

/// Cells along each side of an unbounded plane. It is prime, so that a GAK which takes tags modulo
/// its channels does not lay them out in stripes.
const SIDE: i64 = 4_194_301;

/// A division of the world into cells, each with a tag. Every host must use the same one.
#[derive(Clone, Debug)]
pub struct Grid {
    cells: Cells,
    regions: Option<Arc<Regions>>,
}

#[derive(Clone, Copy, Debug)]
enum Cells {
    Square(Square),
    Hex(Hex),
    Earth(Earth),
}

impl Grid {
    /// Squares of side `size_m` on a plane; height is ignored. The cells two million out from the
    /// origin reach to infinity.
    pub fn square(size_m: f64) -> Result<Self, Error> {
        Ok(Self::of(Cells::Square(Square::plane(cell_size(size_m)?))))
    }

    /// Cubes of side `size_m` between two corners. A place outside belongs to the nearest cube.
    pub fn cubes(
        size_m: f64,
        low: impl Into<Point>,
        high: impl Into<Point>,
    ) -> Result<Self, Error> {
        Ok(Self::of(Cells::Square(Square::bounded(cell_size(size_m)?, low.into(), high.into())?)))
    }

    /// Hexagons on a plane, `radius_m` from centre to corner; height is ignored.
    pub fn hexagons(radius_m: f64) -> Result<Self, Error> {
        Ok(Self::of(Cells::Hex(Hex::new(cell_size(radius_m)?))))
    }

    /// Cells about `size_m` square over the whole Earth, each a column from its centre into space.
    pub fn earth(size_m: f64) -> Result<Self, Error> {
        Ok(Self::of(Cells::Earth(Earth::new(cell_size(size_m)?)?)))
    }

    /// Merges cells into irregular regions, each made of the cells that some areas touch.
    ///
    /// A region has one tag, that of its first cell. A cell in two regions belongs to the earlier,
    /// and a cell in none keeps its own tag. This replaces any regions that the grid had.
    #[must_use]
    pub fn with_regions(
        self,
        regions: impl IntoIterator<Item = impl IntoIterator<Item = Area>>,
    ) -> Self {
        let cells = regions.into_iter().map(|areas| {
            let mut runs = Vec::new();
            for area in areas {
                self.cover(&area.class(Class::default()), |run| runs.push(run));
            }
            runs
        });
        Self { regions: Some(Arc::new(Regions::new(cells))), ..self }
    }

    /// The tag on which an entity at `position` publishes. [`Class::tag`] moves it to another class.
    #[inline]
    pub fn tag(&self, position: impl Into<Point>) -> Tag {
        let position = position.into();
        let cell = match &self.cells {
            Cells::Square(square) => square.cell(position),
            Cells::Hex(hex) => hex.cell(position),
            Cells::Earth(earth) => earth.cell(position),
        };
        Tag(self.regions().map_or(cell, |regions| regions.region(cell)))
    }

    /// The tags of every cell that `area` touches.
    pub fn tags(&self, area: Area) -> TagSet {
        let mut ranges = Vec::new();
        let mut push = |run: Range<u64>| ranges.push(Tag(run.start)..=Tag(run.end - 1));
        self.cover(&area, |run| match self.regions() {
            Some(regions) => regions.split(run, |tags, _| push(tags)),
            None => push(run),
        });
        ranges.into_iter().collect()
    }

    pub(crate) fn regions(&self) -> Option<&Regions> {
        self.regions.as_deref()
    }

    /// Gives the cells that `area` touches as ascending, disjoint runs of tags, ignoring regions.
    #[inline]
    pub(crate) fn cover(&self, area: &Area, mut each: impl FnMut(Range<u64>)) {
        let first = area.class.tag(0).0;
        let each = |run: Range<u64>| each(first + run.start..first + run.end);
        let extent = match area.shape {
            Shape::Circle { centre, radius_m, slack_m } => {
                Extent { low: centre, high: centre, radius_m: radius_m + slack_m }
            }
            Shape::Between { low, high } => Extent { low, high, radius_m: 0.0 },
            Shape::Everywhere => Extent::EVERYWHERE,
            Shape::Rings { centre, rings } => {
                return match &self.cells {
                    Cells::Square(square) => square.rings(centre, rings.into(), each),
                    Cells::Hex(hex) => hex.rings(centre, rings.into(), each),
                    Cells::Earth(earth) => earth.rings(centre, rings.into(), each),
                };
            }
        };
        match &self.cells {
            Cells::Square(square) => square.cover(extent, each),
            Cells::Hex(hex) => hex.cover(extent, each),
            Cells::Earth(earth) => earth.cover(extent, each),
        }
    }

    fn of(cells: Cells) -> Self {
        Self { cells, regions: None }
    }
}

/// Everything within `radius_m` of a box. A circle's box is a point.
#[derive(Clone, Copy)]
struct Extent {
    low: Point,
    high: Point,
    radius_m: f64,
}

impl Extent {
    const EVERYWHERE: Self =
        Self { low: Point([0.0; 3]), high: Point([0.0; 3]), radius_m: f64::INFINITY };
}

fn cell_size(metres: f64) -> Result<f64, Error> {
    if metres.is_normal() && metres > 0.0 { Ok(metres) } else { Err(Error::CellSize(metres)) }
}

/// The distance between the intervals `a` and `b`; zero where they overlap.
#[inline]
fn gap(a: Range<f64>, b: Range<f64>) -> f64 {
    (a.start - b.end).max(b.start - a.end).max(0.0)
}
