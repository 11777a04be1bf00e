//! Tag-based publish/subscribe for simulation clusters.

mod config;
#[allow(dead_code)]
mod metrics;
mod stats;

pub use config::{Config, ConfigError, Wait};
pub use metrics::{Server as MetricsServer, serve_metrics};
pub use stats::{ChannelStats, HostInfo, PeerStats, Stats, TagStats, Totals};
