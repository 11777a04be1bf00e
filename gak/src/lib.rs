//! Maps from tags to channels, and the algorithms that plan them.

mod costs;
mod ids;

pub use costs::{Costs, Limits};
pub use ids::{ChannelId, Epoch, HostId, NodeId, Tag};
