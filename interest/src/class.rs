//! How function, rate and place combine in a tag.
//!
//! From the top: 16 bits of function, 4 of tier and 44 of cell. With the cell lowest, a row of
//! cells is one range of tags, and so is a whole class.

use std::ops::RangeInclusive;

use gak::Tag;

use crate::{Area, Error};

const CELL_BITS: u32 = 44;
const TIER_BITS: u32 = 4;

/// A kind of traffic that has its own tag for every cell: vehicles, say, or one radio net.
///
/// In the default class a tag is simply its cell's number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Class {
    first_tag: u64,
}

impl Class {
    /// How many cells a class has room for.
    pub const CELLS: u64 = 1 << CELL_BITS;

    /// The class of a function. Those from `0xF000` up belong to gak's own services.
    pub const fn new(function: u16) -> Self {
        Self { first_tag: (function as u64) << (CELL_BITS + TIER_BITS) }
    }

    /// This class's tag for a cell, or for the cell of another class's tag.
    #[inline]
    pub fn tag(self, cell: impl Into<Tag>) -> Tag {
        Tag(self.first_tag | (cell.into().0 % Self::CELLS))
    }

    /// Every tag of this class.
    pub fn tags(self) -> RangeInclusive<Tag> {
        self.tag(0)..=self.tag(Self::CELLS - 1)
    }

    pub(crate) fn of(tag: u64) -> Self {
        Self { first_tag: tag - tag % Self::CELLS }
    }

    fn with_tier(self, tier: usize) -> Self {
        let function = self.first_tag >> (CELL_BITS + TIER_BITS);
        Self { first_tag: (function << TIER_BITS | tier as u64) << CELL_BITS }
    }
}

/// Temporal classes: slower rates for far observers.
///
/// Each update is published once, in the slowest tier that it is due in. An observer listens to
/// its own tier and all slower ones, so near and far areas can overlap without duplicates.
///
/// ```
/// # use gak_interest::{Area, Class, Grid, Interest, Tiers};
/// let (grid, tiers) = (Grid::square(1_000.0)?, Tiers::new([10])?);
/// let near = tiers.areas(Area::circle([0.0, 0.0], 2_000.0), 0); // every update
/// let far = tiers.areas(Area::circle([0.0, 0.0], 50_000.0), 1); // every tenth
/// let mut interest = Interest::new(grid.clone());
/// interest.place_all(1, near.chain(far));
/// interest.commit();
///
/// let tag = |update| tiers.class(Class::default(), update).tag(grid.tag([30_000.0, 0.0]));
/// assert_eq!((0..100).filter(|&update| interest.contains(tag(update))).count(), 10);
/// # Ok::<(), gak_interest::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Tiers {
    periods: Vec<u32>,
}

impl Tiers {
    /// Tier 0 hears every update, and tier n one in `periods[n - 1]`.
    pub fn new(periods: impl Into<Vec<u32>>) -> Result<Self, Error> {
        let periods = periods.into();
        let mut pairs = [1].iter().chain(&periods).zip(&periods);
        let nested = pairs.all(|(&fast, &slow)| slow > fast && slow.is_multiple_of(fast));
        if nested && periods.len() < 1 << TIER_BITS {
            Ok(Self { periods })
        } else {
            Err(Error::Periods(periods))
        }
    }

    /// The class in which an entity publishes its update number `update`.
    pub fn class(&self, class: Class, update: u64) -> Class {
        let due = self.periods.iter().take_while(|&&period| update.is_multiple_of(period.into()));
        class.with_tier(due.count())
    }

    /// The areas that hear `area` at the rate of `tier`, or of the slowest tier if there are fewer.
    pub fn areas(&self, area: Area, tier: usize) -> impl Iterator<Item = Area> + use<> {
        let slowest = self.periods.len();
        (tier.min(slowest)..=slowest).map(move |tier| area.class(area.class.with_tier(tier)))
    }
}
