//! Maps from tags to channels, and the algorithms that plan them.
//!
//! A [`Gak`] turns measured [`Demand`] into a [`Map`], within a fabric's [`Limits`]. A map only
//! advises: senders reach by unicast whoever its channels miss, so a poor map wastes traffic but
//! loses none. This crate does no I/O and reads no clock; the node and the simulator drive it.

mod costs;
mod demand;
mod files;
mod gaks;
mod host_set;
mod ids;
mod map;
pub mod queueing;
mod registry;
mod route;
mod tag_set;
pub mod text;

pub use costs::{Costs, Limits};
pub use demand::{Demand, Flow, TagDemand};
pub use files::{FileError, MapFile, Profile};
pub use gaks::Gak;
pub use host_set::HostSet;
pub use ids::{ChannelId, Epoch, HostId, NodeId, Tag};
pub use map::{Channels, DestinationMap, Map, MapError, Rest, ValueMap};
pub use registry::{DEFAULT_GAK, GakError, Options, Registry};
pub use route::cover;
pub use tag_set::TagSet;
