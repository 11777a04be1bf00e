//! Tag-based publish/subscribe for simulation clusters.

mod config;
mod stats;

pub use config::{Config, ConfigError, Wait};
pub use stats::{ChannelStats, HostInfo, PeerStats, Stats, TagStats, Totals};
