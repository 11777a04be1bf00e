//! What gak asks of a fabric, and the frames that it sends over one.
//!
//! A [`Fabric`] moves datagrams, unreliably, to one host or to the members of a [`Channel`].
//! Everything above this crate is written against those two traits.

pub mod conformance;
mod fabric;
mod time;

pub use fabric::{Address, Channel, Destination, Fabric, FabricError, Received, Transmit};
pub use time::Time;
