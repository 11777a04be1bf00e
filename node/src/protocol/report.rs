//! What the protocol can tell the application and the operator.

use std::cmp::Reverse;
use std::sync::Arc;

use gak::{ChannelId, Map, NodeId, Tag, TagSet};
use gak_addresser::SELF;
use gak_channels::DropReason;

use super::Protocol;
use crate::wire::Identity;
use crate::{ChannelStats, HostInfo, PeerStats, Stats, TagStats, Totals};

fn host_info(id: NodeId, identity: &Identity) -> HostInfo {
    HostInfo { id, name: identity.name.clone(), metrics: identity.metrics }
}

impl Protocol {
    pub(crate) fn is_settled(&self) -> bool {
        self.is_joined()
            && self.advised.is_settled()
            && self.replication.is_settled()
            && self.aggregator.is_settled()
            && self.members.responsive().all(|peer| !peer.replica.is_behind())
            && (self.reach.is_settled() || self.members.is_alone())
    }

    pub(crate) fn hosts(&self) -> Vec<HostInfo> {
        let peers = self.members.present().map(|peer| host_info(peer.id, &peer.identity));
        let mut hosts: Vec<_> = peers.chain([host_info(self.id, &self.identity)]).collect();
        hosts.sort_by_key(|host| host.id);
        hosts
    }

    pub(crate) fn subscribers(&self, tag: Tag) -> Vec<NodeId> {
        let wanting =
            self.members.present().filter(|peer| self.addresser.interest(peer.slot).contains(tag));
        wanting.map(|peer| peer.id).collect()
    }

    pub(crate) fn interests(&self) -> Vec<(NodeId, Arc<TagSet>)> {
        self.members
            .present()
            .map(|peer| (peer.id, self.addresser.interest(peer.slot).clone()))
            .collect()
    }

    pub(crate) fn map(&self) -> (Map, Vec<NodeId>) {
        let current =
            self.advised.advice().map(|advice| (Map::clone(&advice.map), advice.roster.clone()));
        current.unwrap_or((Map::unicast(), Vec::new()))
    }

    pub(crate) fn totals(&self) -> Totals {
        let (sent, received) = (self.addresser.counts(), self.obtainer.traffic());
        Totals {
            updates: sent.updates,
            sends: sent.sends,
            oracle_accesses: sent.oracle_accesses,
            data_packets_sent: sent.packets,
            data_bytes_sent: sent.bytes,
            retransmissions: sent.retransmissions,
            receptions: received.receptions,
            deliveries: received.deliveries,
            false_hits: received.false_hits,
            local_deliveries: self.obtainer.local_deliveries(),
            control_sends: self.outbox.packets,
            control_bytes_sent: self.outbox.bytes,
            ..self.totals
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        let mut drops = self.drops.plus(self.addresser.drops()).plus(self.obtainer.drops());
        drops.add(DropReason::SendQueueFull, self.outbox.dropped);
        let advice = self.advised.advice();
        Stats {
            cluster: self.config.cluster.clone(),
            host: host_info(self.id, &self.identity),
            gak: advice.map_or(self.configured_gak(), |advice| &advice.choice.gak).to_owned(),
            epoch: advice.map(|advice| advice.epoch).unwrap_or_default(),
            planner: self.members.aggregator(),
            subscriptions: self.addresser.interest(SELF).len(),
            inbox_bytes: self.obtainer.inbox_bytes() as u64,
            reliable_buffer_bytes: self.addresser.kept_bytes() as u64,
            control_channel_dead: self.reach.is_dead(ChannelId::CONTROL) && self.config.multicast,
            totals: self.totals(),
            drops: drops.iter().map(|(reason, count)| (reason.to_owned(), count)).collect(),
            channels: self.channel_stats(),
            peers: self.peer_stats(),
            tags: self.tag_stats(),
        }
    }

    fn channel_stats(&self) -> Vec<ChannelStats> {
        let channels =
            self.addresser.channel_use().zip((0..).map(ChannelId)).map(|(sent, channel)| {
                let received = self.obtainer.traffic_on(channel);
                let (joins, leaves) = self.health.churn.get(&channel).copied().unwrap_or_default();
                ChannelStats {
                    channel,
                    joined: self.reach.is_joined(channel),
                    dead: self.reach.is_dead(channel),
                    members: self.addresser.members(channel).len() as u64,
                    sends: sent.sends,
                    receptions: received.receptions,
                    false_hits: received.false_hits,
                    lost_packets: received.lost,
                    joins,
                    leaves,
                }
            });
        channels.filter(|stats| stats.sends > 0 || stats.joins > 0).collect()
    }

    fn peer_stats(&self) -> Vec<PeerStats> {
        let sent = self.addresser.host_use();
        let peers = self.members.present().map(|peer| {
            let ((sent, retransmissions), received) =
                (sent[peer.slot.index()], self.obtainer.traffic_from(peer.id));
            PeerStats {
                host: host_info(peer.id, &peer.identity),
                responsive: peer.is_responsive(),
                sent,
                received: received.deliveries,
                false_hits: received.false_hits,
                lost_packets: received.lost,
                retransmissions,
                round_trip_us: peer.round_trip.map(|span| span.as_micros() as u64),
            }
        });
        peers.collect()
    }

    fn tag_stats(&self) -> Vec<TagStats> {
        let (mut demand, seconds) =
            (self.heartbeat.demand.clone(), self.heartbeat.span.as_secs_f64());
        demand.sort_by_key(|&(_, count)| Reverse(count));
        demand
            .into_iter()
            .map(|(tag, count)| TagStats { tag, rate: f64::from(count) / seconds })
            .collect()
    }
}
