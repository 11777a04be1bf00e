//! Grids, regions and areas of interest, turned into gak tags.
//!
//! A [`Grid`] gives each place a tag, on which the entities there publish. [`Interest`] merges the
//! [`Area`]s that a host's entities sense into that host's subscriptions. On top of
//! a node, [`retained`] gives late joiners the current state, and [`ddm`] delivers by exact overlap.
//!
//! ```no_run
//! use gak_interest::{Area, Grid, Interest};
//! use gak_node::{Config, Node};
//!
//! let node = Node::join(&Config::new("exercise"))?;
//! let mut interest = Interest::new(Grid::square(2_000.0)?);
//! let (tank, position) = (1, [12_500.0, 8_000.0]);
//!
//! interest.place(tank, Area::circle(position, 5_000.0));
//! interest.sync(&node);
//! node.publish(interest.grid().tag(position), b"state")?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod area;
mod class;
pub mod ddm;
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

/// Feeds `bytes` to the parsers that are not public.
#[cfg(fuzzing)]
pub fn fuzz(bytes: &[u8]) {
    retained::fuzz(bytes);
    ddm::fuzz(bytes);
}
