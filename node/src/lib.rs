//! Tag-based publish/subscribe for simulation clusters: the library that applications link.
//!
//! ```
//! use std::time::Duration;
//!
//! use gak_node::{Config, Node};
//!
//! # fn main() -> Result<(), gak_node::Error> {
//! let config = Config::new("exercise");
//! # let config = Config::new(format!("doc-{}", std::process::id()));
//! let (mut radar, tank) = (Node::join(&config)?, Node::join(&config)?);
//! radar.subscribe("cell/7");
//! radar.wait_live(Duration::from_secs(10))?;
//! tank.publish_reliable("cell/7", b"moving north")?;
//! assert_eq!(radar.recv()?.payload, b"moving north");
//! # Ok(())
//! # }
//! ```
//!
//! A [`Node`] receives, and its [`Handle`] does the rest. Beneath them, `driver` runs an [`Engine`]
//! in real time, and the engine runs the `protocol`, which does no I/O, on a fabric.

mod config;
mod driver;
mod engine;
mod error;
mod event;
mod handle;
mod metrics;
mod node;
mod protocol;
mod stats;
mod wire;

pub use config::{Config, ConfigError, Wait};
pub use engine::Engine;
pub use error::Error;
pub use event::Event;
pub use gak::{ChannelId, Epoch, NodeId, Tag, TagSet};
pub use gak_channels::Time;
pub use gak_channels::record::MAX_PAYLOAD;
pub use gak_fabrics::FabricKind;
pub use gak_obtainer::{Loss, Update};
pub use handle::{Batch, Delivery, Handle};
pub use metrics::{Server as MetricsServer, serve_metrics};
pub use node::{Node, NodeBuilder};
pub use protocol::{Plan, PlanJob};
pub use stats::{ChannelStats, HostInfo, PeerStats, Stats, TagStats, Totals};
