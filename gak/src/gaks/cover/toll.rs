//! What it costs to change the map that the cluster runs.

use std::time::Duration;

use super::plan::{Channel, Plan};
use crate::{ChannelId, Demand, DestinationMap};

/// Costs of change, spread over the time that a plan has to repay them. They are then rates, and
/// compare directly with savings.
pub(super) struct Toll<'a> {
    live: &'a DestinationMap,
    fixed: f64,
    packet: f64,
    join: f64,
}

impl<'a> Toll<'a> {
    pub(super) fn new(live: &'a DestinationMap, demand: &Demand, payback: Duration) -> Self {
        let (costs, seconds) = (demand.costs(), payback.as_secs_f64());
        let (fixed, packet) = (demand.adoption_cost() / seconds, costs.control_ns() / seconds);
        Self { live, fixed, packet, join: costs.join_ns / seconds }
    }

    /// For any new map.
    pub(super) fn fixed(&self) -> f64 {
        self.fixed
    }

    /// For one host to join or leave.
    pub(super) fn join(&self) -> f64 {
        self.join / 2.0
    }

    /// For one channel to become `next`: its joins and leaves, and a probe to its members.
    pub(super) fn channel(&self, id: ChannelId, next: &Channel) -> f64 {
        let members = &self.live.members[id.index()];
        let producers = self.live.producers.as_ref().map(|all| &all[id.index()]);
        if *members == next.members && producers == next.producers.as_ref() {
            return 0.0;
        }
        let probe = self.packet * (1 + next.members.len()) as f64;
        probe + self.join() * members.distance(&next.members) as f64
    }

    /// What `plan` saves over unicast, less the tolls of its channels.
    pub(super) fn net_saving(&self, plan: &Plan<'_>) -> f64 {
        plan.saving() - plan.ids().map(|id| self.channel(id, &plan.channel(id))).sum::<f64>()
    }
}
