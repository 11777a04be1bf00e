//! What an agent has counted, and the same as Prometheus metrics.

use std::net::SocketAddr;

use prometheus::proto::MetricFamily;

use crate::metrics::{Series, families};
use crate::{Counts, Transport};

/// An agent at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AgentStats {
    /// Its sessions, by name.
    pub peers: Vec<PeerStats>,
    /// Entities whose state it holds.
    pub entities: usize,
    /// Callers that it has turned away.
    pub refusals: u64,
}

/// What is at the other end of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// A controller, or a relay that stands for some.
    Controller,
    /// The agent of another cluster.
    Link,
    /// The agent that this one relays.
    Upstream,
}

/// One session of an agent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerStats {
    /// The peer's identity, or the address of the agent upstream.
    pub name: String,
    /// Tells apart the sessions of one identity.
    pub session: u32,
    /// What the peer is.
    pub role: Role,
    /// Where its connection came from, while it has one.
    pub address: Option<SocketAddr>,
    /// What carries its connection, while it has one.
    pub transport: Option<Transport>,
    /// How many tags it subscribes to.
    pub tags: u64,
    /// Entities in its view.
    pub entities: usize,
    /// Bytes that wait to be sent to it, or to be acknowledged.
    pub queued_bytes: usize,
    /// Its traffic.
    pub counts: Counts,
}

const OF_AGENT: [Series<AgentStats>; 3] = [
    ("sessions", "Sessions, connected or not.", |a| a.peers.len() as u64),
    ("entities", "Entities whose state the agent holds.", |a| a.entities as u64),
    ("refusals_total", "Callers turned away.", |a| a.refusals),
];

const OF_PEER: [Series<PeerStats>; 14] = [
    ("peer_connected", "1 while the session has a connection.", |p| p.transport.is_some().into()),
    ("peer_tags", "Tags subscribed to.", |p| p.tags),
    ("peer_entities", "Entities in view.", |p| p.entities as u64),
    ("peer_queued_bytes", "Bytes waiting for the peer.", |p| p.queued_bytes as u64),
    ("peer_connections_total", "Connections of this session.", |p| p.counts.connections),
    ("peer_updates_sent_total", "Updates sent.", |p| p.counts.updates_sent),
    ("peer_updates_received_total", "Updates received.", |p| p.counts.updates_received),
    ("peer_sent_bytes_total", "Bytes of frames sent.", |p| p.counts.bytes_sent),
    ("peer_received_bytes_total", "Bytes of frames received.", |p| p.counts.bytes_received),
    ("peer_filtered_total", "Entity updates that the filter kept back.", |p| p.counts.filtered),
    ("peer_thinned_total", "Entity updates superseded or predictable.", |p| p.counts.thinned),
    ("peer_dropped_total", "Best-effort updates dropped.", |p| p.counts.dropped),
    ("peer_lost_total", "Reliable updates dropped for a peer far behind.", |p| p.counts.lost),
    ("peer_refused_total", "Updates outside the peer's rights.", |p| p.counts.refused),
];

pub(super) const NAMESPACE: &str = "gak_agent";

impl AgentStats {
    pub(super) fn metrics(&self) -> Vec<MetricFamily> {
        let labels = |peer: &PeerStats| {
            let role = format!("{:?}", peer.role).to_lowercase();
            vec![peer.name.clone(), format!("{:08x}", peer.session), role]
        };
        let peers: Vec<_> = self.peers.iter().map(|peer| (labels(peer), peer)).collect();
        let mut all = families(NAMESPACE, &OF_AGENT, &[], &[(Vec::new(), self)]);
        all.extend(families(NAMESPACE, &OF_PEER, &["peer", "session", "role"], &peers));
        all
    }
}
