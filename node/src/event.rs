//! News of the cluster.

use gak::{ChannelId, Epoch, NodeId};

/// Something that happened in the cluster, as this host saw it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A host appeared, or one that had stopped answering came back.
    HostJoined(NodeId),
    /// A host left, or stopped answering.
    HostLeft(NodeId),
    /// This host took up a new map.
    MapAdopted {
        /// The map's version.
        epoch: Epoch,
        /// The GAK that planned it.
        gak: String,
    },
    /// A channel does not reach this host, which is served by unicast in its place.
    ChannelDead(ChannelId),
    /// A channel reaches this host again.
    ChannelHealed(ChannelId),
}
