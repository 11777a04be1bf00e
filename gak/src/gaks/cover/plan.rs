//! A map under revision, with the route that every connection would take on it.

use smallvec::SmallVec;

use super::index::Index;
use super::shape::Bid;
use crate::gaks::connections::Connection;
use crate::route::{Offer, Prices, Route, choose};
use crate::{ChannelId, Demand, DestinationMap, HostId, HostSet};

/// A part of a connection's hosts that some other channel might serve better.
#[derive(Clone)]
pub(super) struct Opening {
    pub(super) need: HostSet,
    /// What the route saves on that part now.
    floor: f64,
    /// The channel that would lose the connection.
    holder: Option<ChannelId>,
}

#[derive(Default)]
struct Routed {
    offers: Vec<Offer>,
    route: Route,
    openings: SmallVec<[Opening; 1]>,
}

/// What one channel is to become.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Channel {
    pub(super) members: HostSet,
    /// `None` where the fabric lets anyone send.
    pub(super) producers: Option<HostSet>,
}

impl Channel {
    fn admits(&self, sender: HostId) -> bool {
        self.producers.as_ref().is_none_or(|hosts| hosts.contains(sender))
    }
}

pub(super) struct Plan<'a> {
    connections: &'a [Connection],
    index: Index,
    prices: Prices,
    map: DestinationMap,
    routed: Vec<Routed>,
    /// For each channel, the connections that have an offer from it, in ascending order.
    offered: Vec<Vec<usize>>,
    /// For each channel, the rate of the connections that take it.
    loads: Vec<f64>,
    /// Work done so far. A step is about one comparison of two host sets.
    pub(super) steps: usize,
}

impl<'a> Plan<'a> {
    pub(super) fn new(connections: &'a [Connection], demand: &Demand, map: DestinationMap) -> Self {
        let mut plan = Self {
            connections,
            index: Index::new(connections, demand.hosts()),
            prices: Prices::of(demand),
            routed: connections.iter().map(|_| Routed::default()).collect(),
            offered: Vec::new(),
            loads: vec![0.0; map.members.len()],
            map,
            steps: 0,
        };
        for id in plan.ids() {
            let offers = plan.offers(id, &plan.channel(id));
            offers
                .iter()
                .for_each(|&(connection, offer)| plan.routed[connection].offers.push(offer));
            plan.offered.push(offers.into_iter().map(|(connection, _)| connection).collect());
        }
        let mut open = Vec::new();
        for connection in 0..connections.len() {
            open.clone_from(&plan.routed[connection].offers);
            let route = plan.route(connection, &mut open);
            plan.take(connection, route);
        }
        plan
    }

    pub(super) fn into_map(self) -> DestinationMap {
        self.map
    }

    pub(super) fn connections(&self) -> &'a [Connection] {
        self.connections
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = ChannelId> + use<> {
        (0..self.map.members.len() as u16).map(ChannelId)
    }

    pub(super) fn members(&self, id: ChannelId) -> &HostSet {
        &self.map.members[id.index()]
    }

    pub(super) fn channel(&self, id: ChannelId) -> Channel {
        let producers = self.map.producers.as_ref().map(|all| all[id.index()].clone());
        Channel { members: self.members(id).clone(), producers }
    }

    pub(super) fn load(&self, id: ChannelId) -> f64 {
        self.loads[id.index()]
    }

    /// What the map saves over unicast each second.
    pub(super) fn saving(&self) -> f64 {
        self.connections
            .iter()
            .zip(&self.routed)
            .map(|(connection, on)| connection.rate * on.route.saving)
            .sum()
    }

    /// What a connection costs each second, beyond what a channel of its own would.
    pub(super) fn waste(&self, connection: usize) -> f64 {
        let Connection { receivers, rate, .. } = &self.connections[connection];
        rate * (self.prices.ideal_saving(receivers.len()) - self.routed[connection].route.saving)
    }

    pub(super) fn openings(&self, connection: usize) -> &[Opening] {
        &self.routed[connection].openings
    }

    /// What connections would give for a channel much like `members`, in place of channel `instead`.
    pub(super) fn bids(&mut self, members: &HostSet, instead: Option<ChannelId>) -> Vec<Bid> {
        // Connections that the channel narrowly fails count too: one more member may win them.
        let margin = self.prices.send.max(self.prices.receive);
        let size = members.len();
        let mut bids = Vec::new();
        for number in self.near(members, margin) {
            let (connection, routed) = (&self.connections[number], &self.routed[number]);
            let bid = |need, floor, holder| Bid {
                sender: connection.sender,
                rate: connection.rate,
                need,
                floor,
                holder,
            };
            if let Some(id) = instead.filter(|id| routed.route.channels.contains(id)) {
                let need = self.left_to(number, Some(id));
                let rivals =
                    routed.offers.iter().filter(|offer| offer.channel != id).map(|offer| {
                        self.prices.unicast(self.members(offer.channel).intersection_len(&need))
                            - offer.cost
                    });
                let floor = rivals.fold(0.0, f64::max);
                bids.push(bid(need, floor, None));
                self.steps += routed.offers.len() + 4;
                continue;
            }
            let cost = self.prices.channel(size - usize::from(members.contains(connection.sender)));
            let (mut best, mut most) = (None, -margin * 1.001);
            for opening in &routed.openings {
                let gain = self.prices.unicast(members.intersection_len(&opening.need))
                    - cost
                    - opening.floor;
                if gain > most {
                    (best, most) = (Some(opening), gain);
                }
            }
            bids.extend(best.map(|best| bid(best.need.clone(), best.floor, best.holder)));
            self.steps += routed.openings.len() + 2;
        }
        bids
    }

    /// Changes a channel, if that saves more than `hurdle` a second. Returns the saving.
    pub(super) fn replace(&mut self, id: ChannelId, channel: Channel, hurdle: f64) -> Option<f64> {
        let offers = self.offers(id, &channel);
        let users = self.offered[id.index()].iter().copied();
        let mut affected: Vec<_> =
            users.filter(|&n| self.routed[n].route.channels.contains(&id)).collect();
        affected.extend(offers.iter().map(|&(connection, _)| connection).filter(|&connection| {
            let cost = self
                .prices
                .channel(channel.members.len_without(self.connections[connection].sender));
            self.routed[connection].openings.iter().any(|opening| {
                self.prices.unicast(channel.members.intersection_len(&opening.need)) - cost
                    > opening.floor
            })
        }));
        affected.sort_unstable();
        affected.dedup();
        self.steps += 3 * offers.len() + self.offered[id.index()].len();

        let old_members = std::mem::replace(&mut self.map.members[id.index()], channel.members);
        let (mut gain, mut routes, mut open) = (0.0, Vec::new(), Vec::new());
        for &number in &affected {
            open.clear();
            open.extend(self.routed[number].offers.iter().filter(|offer| offer.channel != id));
            open.extend(
                offers.binary_search_by_key(&number, |offer| offer.0).map(|at| offers[at].1),
            );
            let route = self.route(number, &mut open);
            gain +=
                self.connections[number].rate * (route.saving - self.routed[number].route.saving);
            routes.push(route);
        }
        self.steps += 4 * affected.len();
        if gain <= hurdle {
            self.map.members[id.index()] = old_members;
            return None;
        }

        if let (Some(all), Some(producers)) = (&mut self.map.producers, channel.producers) {
            all[id.index()] = producers;
        }
        for &connection in &self.offered[id.index()] {
            let held = &mut self.routed[connection].offers;
            self.steps += 2 + held.len() / 8;
            if let Some(place) = held.iter().position(|offer| offer.channel == id) {
                held.swap_remove(place);
            }
        }
        offers.iter().for_each(|&(connection, offer)| self.routed[connection].offers.push(offer));
        self.offered[id.index()] = offers.into_iter().map(|(connection, _)| connection).collect();
        affected
            .into_iter()
            .zip(routes)
            .for_each(|(connection, route)| self.take(connection, route));
        Some(gain)
    }

    /// The connections for which `members` may come within `margin` of beating unicast.
    fn near(&mut self, members: &HostSet, margin: f64) -> Vec<usize> {
        if members.len() < 2 {
            return Vec::new();
        }
        let break_even = (self.prices.channel(members.len() - 1) - margin) / self.prices.unicast(1);
        self.steps += self.index.steps(members);
        self.index.overlapping(members, (break_even as usize + 1).max(2))
    }

    fn offers(&mut self, id: ChannelId, channel: &Channel) -> Vec<(usize, Offer)> {
        let near = self.near(&channel.members, 0.0);
        self.steps += 3 * near.len();
        let size = channel.members.len();
        let offers = near.into_iter().filter_map(|number| {
            let Connection { sender, receivers, .. } = &self.connections[number];
            let cost = self.prices.channel(size - usize::from(channel.members.contains(*sender)));
            let saving = self.prices.unicast(channel.members.intersection_len(receivers)) - cost;
            (saving > 0.0 && channel.admits(*sender))
                .then_some((number, Offer { channel: id, cost, saving }))
        });
        offers.collect()
    }

    fn route(&mut self, connection: usize, offers: &mut [Offer]) -> Route {
        self.steps += offers.len() + 4;
        choose(offers, &self.map.members, &self.connections[connection].receivers, self.prices)
    }

    /// The hosts of a connection that no channel of its route reaches, leaving `skipped` aside.
    fn left_to(&self, connection: usize, skipped: Option<ChannelId>) -> HostSet {
        let mut left = self.connections[connection].receivers.clone();
        let others =
            self.routed[connection].route.channels.iter().filter(|&&id| Some(id) != skipped);
        others.for_each(|&id| left.subtract(self.members(id)));
        left
    }

    /// Puts a connection on a route, and notes where that route could be bettered.
    fn take(&mut self, number: usize, route: Route) {
        let connection = &self.connections[number];
        let old = std::mem::replace(&mut self.routed[number].route, route);
        let route = &self.routed[number].route;
        old.channels.iter().for_each(|id| self.loads[id.index()] -= connection.rate);
        route.channels.iter().for_each(|id| self.loads[id.index()] += connection.rate);

        let mut openings = SmallVec::<[Opening; 1]>::new();
        let mut add = |need: HostSet, floor: f64, holder| {
            if self.prices.ideal_saving(need.len()) > floor + self.prices.send * 1e-6 {
                openings.push(Opening { need, floor, holder });
            }
        };
        // Another channel could join the route, stand in for one of its channels, or for all.
        add(self.left_to(number, None), 0.0, None);
        for &id in &route.channels {
            let (need, members) = (self.left_to(number, Some(id)), self.members(id));
            let cost = self.prices.channel(members.len_without(connection.sender));
            let floor = self.prices.unicast(members.intersection_len(&need)) - cost;
            add(need, floor, Some(id));
        }
        if let [first, _, ..] = route.channels[..] {
            add(connection.receivers.clone(), route.saving, Some(first));
        }
        self.steps += 8 + 6 * route.channels.len();
        self.routed[number].openings = openings;
    }
}
