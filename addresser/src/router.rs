//! From a tag to its route, and the count of what is published on each.

use std::ops::Range;
use std::sync::Arc;

use gak::{ChannelId, Costs, HostId, HostSet, Limits, Map, Tag, TagSet};

use crate::SELF;
use crate::routes::{Cluster, Route, Routes};
use crate::slots::{Slot, Slots};
use crate::thin::{self, Rhythm};

/// The most tags whose routes are remembered. Past it they are worked out afresh.
const MAX_TAGS: usize = 1 << 21;
/// Idle routes that are not worth a sweep.
const SLACK: usize = 4096;

/// A tag's route, with which to count the update once it is sent.
pub(crate) struct Found<'a>(&'a mut Route, &'a mut Slot);

impl Found<'_> {
    #[inline]
    pub(crate) fn route(&self) -> &Route {
        self.0
    }

    #[inline]
    pub(crate) fn count(self) {
        self.0.uses += 1;
        self.1.count(1);
    }
}

#[derive(Debug)]
pub(crate) struct Router {
    tags: Slots,
    routes: Routes,
    cluster: Cluster,
}

impl Router {
    pub(crate) fn new(limits: Limits, costs: Costs) -> Self {
        let cluster = Cluster {
            limits,
            costs,
            bundling: 1.0,
            map: Arc::new(Map::unicast()),
            own: SELF,
            interest: vec![Arc::default()],
            present: HostSet::new(),
            members: vec![HostSet::new(); limits.channels.into()],
            thin: Vec::new(),
            generation: 1,
        };
        let mut routes = Routes::default();
        routes.tally.wanted = vec![0];
        routes.tally.load.channels = vec![0; limits.channels.into()];
        Self { tags: Slots::default(), routes, cluster }
    }

    /// The route of one update, less the hosts in `skip`.
    pub(crate) fn find(&mut self, tag: Tag, skip: &[HostId]) -> Found<'_> {
        self.make_room();
        let Self { tags, routes, cluster } = self;
        let slot = tags.get(tag);
        let mut index = slot.route(|| routes.intern(cluster.key(tag)));
        if !skip.is_empty() {
            let mut key = routes.all[index as usize].key.clone();
            key.0.subtract(&skip.iter().copied().collect());
            index = routes.intern(key);
        }
        Found(routes.current(index, cluster), slot)
    }

    /// Counts an update on each of `staged`, and gives `send` each run of them that shares a route.
    #[inline]
    pub(crate) fn route_all(&mut self, staged: &[Tag], mut send: impl FnMut(&Route, Range<usize>)) {
        self.make_room();
        let Self { tags, routes, cluster } = self;
        let mut send = |routes: &mut Routes, index, run: Range<usize>| {
            if !run.is_empty() {
                let route = routes.current(index, cluster);
                route.uses += run.len() as u64;
                send(route, run);
            }
        };
        let (mut run, mut shared) = (0..0, 0);
        tags.visit(staged, |slot, same| {
            let index = slot.route(|| routes.intern(cluster.key(same[0])));
            slot.count(same.len() as u32);
            if index != shared {
                send(routes, shared, run.clone());
                (run.start, shared) = (run.end, index);
            }
            run.end += same.len();
        });
        send(routes, shared, run);
    }

    #[inline]
    fn make_room(&mut self) {
        if self.tags.len().max(self.routes.all.len()) >= MAX_TAGS {
            self.tags.clear();
            self.forget_routes();
        }
    }

    pub(crate) fn add_host(&mut self, host: HostId) {
        let hosts = self.cluster.interest.len().max(host.index() + 1);
        self.cluster.interest.resize_with(hosts, Arc::default);
        self.routes.tally.wanted.resize(hosts, 0);
        self.routes.tally.load.hosts.resize(hosts, 0);
        self.set_present(host, true);
    }

    pub(crate) fn set_present(&mut self, host: HostId, present: bool) {
        if present {
            self.cluster.present.insert(host);
        } else {
            self.cluster.present.remove(host);
            self.set_reach(host, &[]);
        }
        self.cluster.generation += 1;
    }

    pub(crate) fn remove_host(&mut self, host: HostId) {
        self.set_present(host, false);
        self.forget_routes();
        self.cluster.interest[host.index()] = Arc::default();
        self.routes.tally.wanted[host.index()] = 0;
    }

    pub(crate) fn interest(&self, host: HostId) -> &Arc<TagSet> {
        &self.cluster.interest[host.index()]
    }

    pub(crate) fn change_interest(&mut self, host: HostId, added: &TagSet, removed: &TagSet) {
        let interest = Arc::make_mut(&mut self.cluster.interest[host.index()]);
        interest.subtract(removed);
        interest.union_with(added);
        if host != SELF {
            self.tags.unresolve(added);
            self.tags.unresolve(removed);
        }
    }

    pub(crate) fn set_reach(&mut self, host: HostId, channels: &[ChannelId]) {
        let mut channels = channels.iter().peekable();
        for (channel, members) in self.cluster.members.iter_mut().enumerate() {
            let reached = channels.next_if(|next| next.index() == channel).is_some();
            let changed = if reached { members.insert(host) } else { members.remove(host) };
            self.cluster.generation += u64::from(changed);
        }
    }

    pub(crate) fn members(&self, channel: ChannelId) -> &HostSet {
        &self.cluster.members[channel.index()]
    }

    pub(crate) fn set_map(&mut self, map: Arc<Map>, own: HostId, bundling: f64) {
        if [&map, &self.cluster.map].iter().any(|map| matches!(***map, Map::ByValue(_))) {
            self.forget_routes();
            self.cluster.thin.clear();
        }
        let cluster = &mut self.cluster;
        (cluster.map, cluster.own, cluster.bundling) = (map, own, bundling);
        cluster.generation += 1;
    }

    /// Chooses the thin channels anew, from what has been published since the last call.
    pub(crate) fn review(&mut self, rhythm: Rhythm) {
        self.routes.settle();
        let (load, cluster) = (&mut self.routes.tally.load, &mut self.cluster);
        if matches!(*cluster.map, Map::ByDestination(_)) && rhythm.updates > 0.0 {
            let thin = thin::channels(load, rhythm, &cluster.members, cluster.costs);
            cluster.generation += u64::from(thin != cluster.thin);
            cluster.thin = thin;
        }
        load.channels.fill(0);
        load.hosts.fill(0);
    }

    pub(crate) fn take_demand(&mut self, most: usize) -> Vec<(Tag, u32)> {
        let demand = self.tags.take_counts(most);
        if self.routes.all.len() > 2 * self.tags.len() + SLACK {
            self.forget_routes();
        }
        demand
    }

    pub(crate) fn updates_by_host(&self) -> Vec<u64> {
        self.routes.updates_by_host()
    }

    #[cold]
    fn forget_routes(&mut self) {
        self.routes.forget();
        self.tags.unresolve_all();
    }
}
