//! From a set of subscribers to the lanes that reach them.
//!
//! The map only suggests channels. What counts is which hosts a channel is known to reach, and
//! every subscriber left over gets a unicast. So no map, however stale, can exclude one.

use std::sync::Arc;

use foldhash::HashMap;
use gak::{ChannelId, Channels, Costs, HostId, HostSet, Limits, Map, Tag, TagSet};
use smallvec::SmallVec;

use crate::SELF;
use crate::lanes::LaneId;
use crate::thin::Load;

/// One copy of an update, and the subscribers that rely on it.
#[derive(Debug)]
pub(crate) struct Leg {
    pub(crate) lane: LaneId,
    pub(crate) hosts: HostSet,
}

/// How to send on every tag that has the same subscribers and the same suggested channels.
#[derive(Debug, Default)]
pub(crate) struct Route {
    pub(crate) legs: SmallVec<[Leg; 1]>,
    /// Whether a host could get two copies. One that has joined a channel hears it before this
    /// host knows so, which makes that true of any channel beside another leg.
    pub(crate) may_overlap: bool,
    pub(crate) oracle_accesses: u64,
    pub(crate) wanted: HostSet,
    pub(crate) absent: HostSet,
    pub(crate) key: RouteKey,
    /// What the map suggests, thin channels included, and whom that leaves to unicast.
    mapped: (Channels, HostSet),
    /// Updates that are not yet in the [`Tally`].
    pub(crate) uses: u64,
    /// The [`Cluster::generation`] that the legs were worked out for.
    generation: u64,
}

/// Subscribers, and the channels that a map by value gives the tag.
pub(crate) type RouteKey = (HostSet, Channels);

/// What routes are worked out from.
#[derive(Debug)]
pub(crate) struct Cluster {
    pub(crate) limits: Limits,
    pub(crate) costs: Costs,
    pub(crate) bundling: f64,
    pub(crate) map: Arc<Map>,
    /// This host's number in the map.
    pub(crate) own: HostId,
    /// By host.
    pub(crate) interest: Vec<Arc<TagSet>>,
    pub(crate) present: HostSet,
    /// By channel: the hosts that it reaches.
    pub(crate) members: Vec<HostSet>,
    /// The channels that this host leaves to unicast, in ascending order.
    pub(crate) thin: Vec<ChannelId>,
    /// Advances when legs may have gone stale.
    pub(crate) generation: u64,
}

impl Cluster {
    pub(crate) fn key(&self, tag: Tag) -> RouteKey {
        let others = self.interest.iter().zip(0..).skip(1);
        let subscribers = others.filter(|(tags, _)| tags.contains(tag)).map(|(_, h)| HostId(h));
        let channels = match &*self.map {
            Map::ByValue(map) => map.channels(tag),
            Map::ByDestination(_) => Channels::new(),
        };
        (subscribers.collect(), channels)
    }

    fn lay_out(&self, route: &mut Route) {
        let (subscribers, suggested) = &route.key;
        route.wanted.clone_from(subscribers);
        route.wanted.intersect_with(&self.present);
        route.absent.clone_from(subscribers);
        route.absent.subtract(&self.present);

        let usable = |channel| !self.limits.point_to_point && self.map.may_send(self.own, channel);
        let (channels, blind) = match &*self.map {
            Map::ByValue(map) => {
                (suggested.iter().copied().filter(|c| usable(*c)).collect(), map.blind)
            }
            Map::ByDestination(_) => {
                let send = self.costs.send_ns(self.bundling);
                let receive = self.costs.receive_ns(self.bundling);
                (gak::cover(&self.members, &route.wanted, SELF, send, receive, usable), false)
            }
        };

        let mut left = route.wanted.clone();
        channels.iter().for_each(|channel| left.subtract(&self.members[channel.index()]));
        route.mapped = (channels, std::mem::replace(&mut left, route.wanted.clone()));
        route.legs.clear();
        for &channel in route.mapped.0.iter().filter(|c| self.thin.binary_search(c).is_err()) {
            let mut hosts = left.clone();
            hosts.intersect_with(&self.members[channel.index()]);
            left.subtract(&hosts);
            if blind || !hosts.is_empty() {
                route.legs.push(Leg { lane: LaneId::Channel(channel), hosts });
            }
        }
        route.may_overlap = !route.legs.is_empty() && route.legs.len() + left.len() > 1;
        let unicast = |host| Leg { lane: LaneId::Host(host), hosts: HostSet::from_iter([host]) };
        route.legs.extend(left.iter().map(unicast));
        route.oracle_accesses = (route.wanted.len() + usize::from(!route.wanted.is_empty())) as u64;
        route.generation = self.generation;
    }
}

/// The routes in use, each stored once.
#[derive(Debug, Default)]
pub(crate) struct Routes {
    pub(crate) all: Vec<Route>,
    by_key: HashMap<RouteKey, u32>,
    pub(crate) tally: Tally,
}

/// What has been sent by the routes, apart from what is still in their `uses`.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    /// By host: the updates that it wanted.
    pub(crate) wanted: Vec<u64>,
    /// Since it was last looked at.
    pub(crate) load: Load,
}

impl Tally {
    fn take_uses(&mut self, route: &mut Route) {
        let uses = std::mem::take(&mut route.uses);
        route.wanted.iter().for_each(|host| self.wanted[host.index()] += uses);
        route.mapped.0.iter().for_each(|channel| self.load.channels[channel.index()] += uses);
        route.mapped.1.iter().for_each(|host| self.load.hosts[host.index()] += uses);
    }
}

impl Routes {
    pub(crate) fn intern(&mut self, key: RouteKey) -> u32 {
        *self.by_key.entry(key).or_insert_with_key(|key| {
            self.all.push(Route { key: key.clone(), ..Route::default() });
            self.all.len() as u32 - 1
        })
    }

    /// A route, with its legs brought up to date.
    #[inline]
    pub(crate) fn current(&mut self, index: u32, cluster: &Cluster) -> &mut Route {
        let route = &mut self.all[index as usize];
        if route.generation != cluster.generation {
            self.tally.take_uses(route);
            cluster.lay_out(route);
        }
        route
    }

    pub(crate) fn updates_by_host(&self) -> Vec<u64> {
        let mut updates = self.tally.wanted.clone();
        for route in &self.all {
            route.wanted.iter().for_each(|host| updates[host.index()] += route.uses);
        }
        updates
    }

    /// Brings the tally up to date.
    pub(crate) fn settle(&mut self) {
        self.all
            .iter_mut()
            .filter(|route| route.uses > 0)
            .for_each(|route| self.tally.take_uses(route));
    }

    pub(crate) fn forget(&mut self) {
        self.settle();
        (self.all, self.by_key) = (Vec::new(), HashMap::default());
    }
}
