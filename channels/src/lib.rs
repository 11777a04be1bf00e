//! What gak asks of a fabric, and the frames that it sends over one.
//!
//! A [`Fabric`] moves datagrams, unreliably, to one host or to the members of a [`Channel`].
//! Everything above this crate is written against those two traits, and [`conformance`] tests them.
//!
//! Each datagram is a [`frame`]. A data frame holds [`record`]s, which a [`Bundle`] packs.

mod bundle;
pub mod codec;
pub mod conformance;
mod drops;
mod fabric;
pub mod frame;
pub mod record;
pub mod repair;
mod time;

pub use bundle::Bundle;
pub use drops::{DropReason, Drops};
pub use fabric::{Address, Channel, Destination, Fabric, FabricError, Received, Transmit};
pub use time::Time;
