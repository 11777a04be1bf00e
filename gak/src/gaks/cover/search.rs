//! Local search over maps: reshape each channel, and trade the least useful for better ones.

use fastrand::Rng;

use super::plan::{Channel, Plan};
use super::shape::Shaper;
use super::toll::Toll;
use crate::route::Prices;
use crate::{ChannelId, Demand, HostSet};

pub(super) struct Search<'a> {
    plan: Plan<'a>,
    toll: &'a Toll<'a>,
    demand: &'a Demand,
    /// What would be lost each second without each channel, when last worked out.
    worths: Vec<f64>,
    /// What each channel's changes so far will cost, as a rate.
    tolls: Vec<f64>,
    /// The channels that each host is on.
    memberships: Vec<u16>,
    /// The hosts that can join no more.
    full: HostSet,
}

impl<'a> Search<'a> {
    pub(super) fn new(plan: Plan<'a>, toll: &'a Toll<'a>, demand: &'a Demand) -> Self {
        let tolls: Vec<_> = plan.ids().map(|id| toll.channel(id, &plan.channel(id))).collect();
        let (worths, memberships) = (vec![0.0; tolls.len()], vec![0; demand.hosts()]);
        let mut search =
            Self { plan, toll, demand, worths, tolls, memberships, full: HostSet::new() };
        for id in search.plan.ids() {
            search.count(&HostSet::new(), &search.plan.members(id).clone());
        }
        search
    }

    /// Improves the plan until that stops paying, or until it has taken `budget` steps.
    pub(super) fn run(mut self, budget: usize, rng: &mut Rng) -> Plan<'a> {
        let negligible = self.toll.fixed() * 0.02;
        let mut idle_rounds = 0;
        while self.plan.steps < budget && idle_rounds < 2 {
            let mut gain = 0.0;
            for id in self.plan.ids() {
                if self.plan.steps < budget {
                    gain += self.reshape(id);
                }
            }
            for (connection, waste) in self.seeds(rng) {
                // A channel made earlier in this round may have served it already.
                if self.plan.steps < budget && self.plan.waste(connection) >= waste {
                    gain += self.propose(connection, rng);
                }
            }
            idle_rounds = if gain > negligible { 0 } else { idle_rounds + 1 };
        }
        self.plan
    }

    /// Connections to build channels around, with their waste: the wasteful first, but not always.
    fn seeds(&mut self, rng: &mut Rng) -> Vec<(usize, f64)> {
        let open = (0..self.plan.connections().len())
            .filter(|&connection| !self.plan.openings(connection).is_empty());
        let mut drawn: Vec<_> = open
            .map(|connection| (connection, self.plan.waste(connection)))
            .map(|(connection, waste)| (waste / rng.f64().max(1e-9), connection, waste))
            .collect();
        let count = 2 * self.worths.len() + 16;
        if drawn.len() > count {
            drawn.select_nth_unstable_by(count, |a, b| b.0.total_cmp(&a.0));
            drawn.truncate(count);
        }
        drawn.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        self.plan.steps += 4 * self.plan.connections().len();
        drawn.into_iter().map(|(_, connection, waste)| (connection, waste)).collect()
    }

    fn shaper(&mut self, members: &HostSet, instead: Option<ChannelId>) -> Shaper {
        let prices = Prices::of(self.demand);
        Shaper {
            bids: self.plan.bids(members, instead),
            prices,
            hosts: self.demand.hosts(),
            steps: 0,
        }
    }

    /// Lets connections vote on a channel's members. Returns the net gain.
    fn reshape(&mut self, id: ChannelId) -> f64 {
        let members = self.plan.members(id).clone();
        if members.is_empty() {
            return 0.0;
        }
        let mut shaper = self.shaper(&members, Some(id));
        let barred = self.full.without(&members);
        let producer_limit = self.demand.limits().producer_limit();
        let (channel, worth) =
            shaper.shape(members.clone(), &barred, producer_limit, self.toll.join());
        self.worths[id.index()] = shaper.worth(&members);
        self.plan.steps += shaper.steps;
        let promise = worth - self.worths[id.index()];
        self.attempt(id, channel, worth, promise)
    }

    /// Builds a channel around a connection, in place of a lesser one. Returns the net gain.
    fn propose(&mut self, connection: usize, rng: &mut Rng) -> f64 {
        let Some(opening) = rng.choice(self.plan.openings(connection)) else { return 0.0 };
        let producer_limit = self.demand.limits().producer_limit();
        let mut seed = opening.need.clone();
        let sender = self.plan.connections()[connection].sender;
        let listens =
            self.demand.interest().get(sender.index()).is_some_and(|tags| !tags.is_empty());
        if listens && producer_limit != Some(1) {
            // It costs this connection nothing, and the others among these hosts will want it.
            seed.insert(sender);
        }
        seed.subtract(&self.full);
        let mut shaper = self.shaper(&seed, None);
        let (channel, worth) = shaper.shape(seed, &self.full, producer_limit, self.toll.join());

        // A channel is worth less once the new one has drawn some of its connections away.
        let mut drawn = vec![0.0; self.worths.len()];
        for (bid, gain) in shaper.gains(&channel.members) {
            if let Some(holder) = bid.holder.filter(|_| gain > 0.0) {
                drawn[holder.index()] += bid.rate;
            }
        }
        self.plan.steps += shaper.steps + shaper.bids.len() + drawn.len();
        let loss = |id: ChannelId| {
            let kept = match drawn[id.index()] {
                0.0 => 1.0,
                rate => 1.0 - (rate / self.plan.load(id)).min(1.0),
            };
            self.worths[id.index()] * kept
        };
        let (mut victim, mut least) = (ChannelId(0), f64::INFINITY);
        // Channels that have never been used are all alike, so only the first is looked at.
        let mut seen_unused = false;
        for id in self.plan.ids() {
            let unused = self.tolls[id.index()] == 0.0 && self.plan.members(id).is_empty();
            if unused && std::mem::replace(&mut seen_unused, true) {
                continue;
            }
            // Most channels are ruled out before their toll is worked out.
            let price = loss(id) - self.tolls[id.index()];
            if price < least && price + self.toll.channel(id, &channel) < least {
                (victim, least) = (id, price + self.toll.channel(id, &channel));
            }
        }
        let promise = worth - loss(victim);
        let gain = self.attempt(victim, channel, worth, promise);
        if worth > least && gain == 0.0 {
            // The victim was worth more than we knew, so look at it afresh.
            return self.reshape(victim);
        }
        gain
    }

    /// Makes a change if both its `promise` and its true saving beat its toll. Returns the net gain.
    fn attempt(&mut self, id: ChannelId, channel: Channel, worth: f64, promise: f64) -> f64 {
        let toll = self.toll.channel(id, &channel);
        let hurdle = toll - self.tolls[id.index()] + self.toll.fixed() * 1e-6;
        let before = self.plan.channel(id);
        if promise <= hurdle || channel == before {
            return 0.0;
        }
        let members = channel.members.clone();
        let Some(saving) = self.plan.replace(id, channel, hurdle) else { return 0.0 };
        (self.worths[id.index()], self.tolls[id.index()]) = (worth, toll);
        self.count(&before.members, &members);
        saving - hurdle
    }

    fn count(&mut self, before: &HostSet, after: &HostSet) {
        let limit = self.demand.limits().memberships_per_host;
        for host in before.iter() {
            self.memberships[host.index()] -= 1;
        }
        self.full.subtract(before);
        for host in after.iter() {
            self.memberships[host.index()] += 1;
        }
        self.full.extend(after.iter().filter(|host| self.memberships[host.index()] >= limit));
    }
}
