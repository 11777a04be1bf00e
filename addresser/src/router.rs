//! From a tag to its route, and the count of what is published on each.

use std::cell::Cell;
use std::cmp::Reverse;
use std::iter::zip;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use gak::{ChannelId, Costs, HostId, HostSet, Limits, Map, Tag, TagSet};

use crate::SELF;
use crate::routes::{Cluster, Route, Routes};
use crate::stage::MAX_UPDATES;
use crate::thin::{self, Rhythm};

/// The most tags whose routes are remembered. Past it they are worked out afresh.
const MAX_TAGS: usize = 1 << 21;
/// Idle tags and routes that are not worth a sweep.
const SLACK: usize = 4096;

#[derive(Debug)]
struct Slot {
    route: u32,
    /// Updates since demand was last taken. A cell, since a tag may be in hand several times.
    count: Cell<u32>,
}

impl Slot {
    const UNRESOLVED: u32 = u32::MAX;

    #[inline]
    fn count(&self, updates: u32) {
        self.count.set(self.count.get().saturating_add(updates));
    }
}

/// A tag's route, with which to count the update once it is sent.
pub(crate) struct Found<'a>(&'a mut Route, &'a Slot);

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

/// A tag's slot, with its route.
fn resolve<'a>(
    tag: Tag,
    tags: &'a mut HashMap<Tag, Slot>,
    routes: &mut Routes,
    cluster: &Cluster,
) -> &'a Slot {
    let slot = tags.entry(tag).or_insert(Slot { route: Slot::UNRESOLVED, count: Cell::new(0) });
    if slot.route == Slot::UNRESOLVED {
        slot.route = routes.intern(cluster.key(tag));
    }
    slot
}

#[derive(Debug)]
pub(crate) struct Router {
    tags: HashMap<Tag, Slot>,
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
        Self { tags: HashMap::default(), routes, cluster }
    }

    /// The route of one update, less the hosts in `skip`.
    pub(crate) fn find(&mut self, tag: Tag, skip: &[HostId]) -> Found<'_> {
        self.make_room();
        let Self { tags, routes, cluster } = self;
        let slot = resolve(tag, tags, routes, cluster);
        let mut index = slot.route;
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
        // For each stretch of one tag: its route, and how many updates it has.
        let mut stretches = [(Slot::UNRESOLVED, 0); MAX_UPDATES];

        // No count is stored until every slot is found: a store to an address that is still being
        // fetched can hold up all the loads behind it.
        let (mut slots, mut len) = ([None; MAX_UPDATES], 0);
        for same in staged.chunk_by(Tag::eq) {
            (slots[len], stretches[len].1) = (tags.get(&same[0]), same.len() as u32);
            len += 1;
        }
        let stretches = &mut stretches[..len];
        for ((route, updates), slot) in zip(&mut *stretches, &slots) {
            if let Some(slot) = slot.filter(|slot| slot.route != Slot::UNRESOLVED) {
                slot.count(*updates);
                *route = slot.route;
            }
        }
        let mut start = 0;
        for (route, updates) in &mut *stretches {
            if *route == Slot::UNRESOLVED {
                let slot = resolve(staged[start], tags, routes, cluster);
                slot.count(*updates);
                *route = slot.route;
            }
            start += *updates as usize;
        }

        let mut start = 0;
        for run in stretches.chunk_by(|a, b| a.0 == b.0) {
            let updates: usize = run.iter().map(|&(_, updates)| updates as usize).sum();
            let route = routes.current(run[0].0, cluster);
            route.uses += updates as u64;
            send(route, start..start + updates);
            start += updates;
        }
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
            self.unresolve(added);
            self.unresolve(removed);
        }
    }

    fn unresolve(&mut self, changed: &TagSet) {
        if changed.len() > self.tags.len() as u64 {
            let slots = self.tags.iter_mut().filter(|(tag, _)| changed.contains(**tag));
            return slots.for_each(|(_, slot)| slot.route = Slot::UNRESOLVED);
        }
        for tag in changed.ranges().flat_map(|range| range.start().0..=range.end().0) {
            if let Some(slot) = self.tags.get_mut(&Tag(tag)) {
                slot.route = Slot::UNRESOLVED;
            }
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
        let busy = self.tags.values().filter(|slot| slot.count.get() > 0).count();
        if self.tags.len() > 4 * busy + SLACK {
            self.tags.retain(|_, slot| slot.count.get() > 0);
        }
        if self.routes.all.len() > 2 * self.tags.len() + SLACK {
            self.forget_routes();
        }
        let slots = self.tags.iter_mut().filter(|(_, slot)| slot.count.get() > 0);
        let mut demand: Vec<_> = slots.map(|(t, slot)| (*t, slot.count.take())).collect();
        if demand.len() > most {
            // Ties go by a scramble of the tag, so that an even load is sampled evenly.
            let scramble = |tag: Tag| tag.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            demand.select_nth_unstable_by_key(most, |&(tag, n)| (Reverse(n), scramble(tag)));
            demand.truncate(most);
        }
        demand
    }

    pub(crate) fn updates_by_host(&self) -> Vec<u64> {
        self.routes.updates_by_host()
    }

    #[cold]
    fn forget_routes(&mut self) {
        self.routes.forget();
        self.tags.values_mut().for_each(|slot| slot.route = Slot::UNRESOLVED);
    }
}
