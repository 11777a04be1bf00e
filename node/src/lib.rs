//! Tag-based publish/subscribe for simulation clusters.

mod stats;

pub use stats::{ChannelStats, HostInfo, PeerStats, Stats, TagStats, Totals};
