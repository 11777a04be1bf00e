//! Grids, regions and areas of interest, turned into gak tags.
//!
//! A [`Grid`] gives each place a tag, on which the entities there publish. [`Interest`] merges the
//! [`Area`]s that a host's entities sense into that host's subscriptions.

mod area;
mod class;
mod error;
mod fuzz;
mod grid;
mod point;
pub mod retained;
mod subscriptions;
mod working_set;

pub use area::Area;
pub use class::{Class, Tiers};
pub use error::Error;
pub use fuzz::Fuzz;
pub use grid::Grid;
pub use point::Point;
pub use subscriptions::{Changes, Subscriptions};
pub use working_set::Interest;
