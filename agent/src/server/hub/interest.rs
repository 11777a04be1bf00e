//! What peers want: taking it in, merging it, and passing it on.

use std::time::{Duration, Instant};

use gak::TagSet;
use gak_interest::retained::Change;

use super::{CLUSTER, Census, Hub, UPSTREAM};
use crate::keys::Ranges;
use crate::server::Role;
use crate::session::Step;
use crate::sets::{common, without};
use crate::transport::Failure;
use crate::wire::{Frame, Interest, MAX_RANGES};
use crate::{Filter, View, reserved};

/// After a subscription is live, the time allowed for retained state to come in.
const CENSUS_DELAY: Duration = Duration::from_millis(500);
/// A link speaks for a whole cluster.
const MAX_LINK_RANGES: usize = 8 * MAX_RANGES;
const MAX_UNCONFIRMED: usize = 64;

impl Hub {
    pub(super) fn take_interest(
        &mut self,
        id: u64,
        interest: &Interest,
        now: Instant,
    ) -> Result<Step, Failure> {
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.role != Role::Upstream) else {
            return Ok(Step::Taken);
        };
        if let Some(at) = peer.changes.try_spend(now) {
            return Ok(Step::Again(at));
        }
        let mut asked = interest.join.clone();
        if !interest.afresh {
            asked.union_with(&without(&peer.asked, &interest.leave));
        }
        let limit = if peer.role == Role::Link { MAX_LINK_RANGES } else { MAX_RANGES };
        if asked.ranges().len() > limit {
            return Err(Failure::Refused(format!(
                "subscriptions are limited to {limit} separate ranges"
            )));
        }
        peer.asked = asked;
        if interest.afresh {
            peer.census = Census::AwaitsLive;
        }
        // The caller asks only once it has found no loop.
        if peer.role == Role::Link && id != UPSTREAM {
            peer.opens_at.get_or_insert(now);
        }
        if peer.unconfirmed.len() == MAX_UNCONFIRMED {
            peer.unconfirmed.pop_back();
        }
        peer.unconfirmed.push_back((self.revision + 1, interest.revision));
        self.apply_interest(id, interest.afresh, now);
        Ok(Step::Taken)
    }

    /// Gives a peer the part that it may have of what it asked for, and the entities there.
    /// `afresh` says that it has been shown none of them.
    pub(super) fn apply_interest(&mut self, id: u64, afresh: bool, now: Instant) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let outside = without(&peer.asked, &peer.allowed.read);
        let tags = without(&peer.asked, &outside);
        let (joined, left) = (without(&tags, &peer.tags), without(&peer.tags, &tags));
        if peer.role == Role::Controller {
            joined.ranges().for_each(|range| self.controllers.hold(range));
            left.ranges().for_each(|range| self.controllers.release(range));
            let news = without(&outside, &peer.denied);
            if !news.is_empty() {
                let reason = Ranges(&news).forbidden("read", &peer.allowed.read);
                peer.session.notify(Frame::Denied(reason));
            }
            peer.denied = outside;
        }
        for entity in self.picture.within(&left) {
            peer.session.hide(entity.id(), Some(Change::Left), now);
        }
        peer.tags = tags.clone();
        self.review(id, if afresh { &tags } else { &joined }, now);
        self.revise();
    }

    pub(super) fn take_view(
        &mut self,
        id: u64,
        view: &View,
        lease_ms: Option<u32>,
        now: Instant,
    ) -> Result<Step, Failure> {
        view.check().map_err(|error| Failure::Refused(error.to_string()))?;
        let Some(peer) = self.peers.get_mut(&id) else { return Ok(Step::Taken) };
        if let Some(at) = peer.changes.try_spend(now) {
            return Ok(Step::Again(at));
        }
        peer.filter_lapses = lease_ms.map(|ms| now + Duration::from_millis(ms.into()));
        // The caller's budget is for the link, so it holds in both directions.
        if peer.role == Role::Link && id != UPSTREAM {
            peer.session.asking.view.budget = view.budget;
        }
        self.set_view(id, view.clone(), now);
        Ok(Step::Taken)
    }

    /// A filter has not been renewed, so everything on the peer's tags passes. Those tags are
    /// already cut to its rights.
    pub(super) fn fail_open(&mut self, id: u64, now: Instant) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.filter_lapses = None;
        let view = peer.session.view().clone().filter(Filter::all());
        self.set_view(id, view, now);
    }

    fn set_view(&mut self, id: u64, view: View, now: Instant) {
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| *peer.session.view() != view) else {
            return;
        };
        peer.session.set_view(view, now);
        let tags = peer.tags.clone();
        self.review(id, &tags, now);
        self.revise();
    }

    /// Offers a peer the present state of every entity on `tags`.
    fn review(&mut self, id: u64, tags: &TagSet, now: Instant) {
        // A link that is away may be this one's own last session.
        let away = self.select(|peer| peer.role == Role::Link && !peer.session.is_attached());
        let Some(peer) = self.peers.get_mut(&id) else { return };
        for entity in self.picture.within(tags) {
            let source = entity.source();
            if peer.role != Role::Link || (source != id && !away.contains(&source)) {
                peer.session.show(entity, now);
            }
        }
    }

    /// Asks each side for what all the others want.
    pub(super) fn pass_on_interest(&mut self, now: Instant) {
        self.controllers.commit();
        let links = self.peers.iter().filter(|(_, peer)| peer.role == Role::Link);
        let mut wants: Vec<_> = links.map(|(&id, peer)| (id, peer.tags.clone())).collect();
        wants.extend(self.cluster.iter().map(|port| (CLUSTER, port.wanted.clone())));
        let controllers = self.controllers.tags();
        let all_but = |side: u64| {
            let mut tags = controllers.clone();
            wants.iter().filter(|(id, _)| *id != side).for_each(|(_, more)| tags.union_with(more));
            without(&tags, &reserved::tags())
        };

        let watching =
            self.peers.values().filter(|peer| self.cluster.is_none() && !peer.tags.is_empty());
        let merged = Filter::merge(watching.map(|peer| &peer.session.view().filter));
        for (&id, peer) in &mut self.peers {
            let asking = &mut peer.session.asking;
            let (tags, limit) = match peer.role {
                Role::Upstream => {
                    asking.view.filter = merged.clone();
                    (all_but(id), MAX_RANGES)
                }
                Role::Link if peer.opens_at.is_some_and(|at| at <= now) => {
                    (all_but(id), MAX_LINK_RANGES)
                }
                _ => continue,
            };
            let tags = common(&coarsen(tags, limit / 2), &peer.allowed.write);
            if peer.role == Role::Upstream || asking.revision == 0 || asking.tags != tags {
                (asking.tags, asking.revision) = (tags, self.revision);
                peer.session.wake();
            }
        }
        if let Some(port) = &mut self.cluster {
            port.subscribe = Some((all_but(CLUSTER), self.revision));
            port.wake.notify_one();
        }
    }

    pub(in crate::server) fn set_cluster_wants(&mut self, tags: TagSet) {
        if let Some(port) = self.cluster.as_mut().filter(|port| port.wanted != tags) {
            port.wanted = tags;
            self.revise();
        }
    }

    /// The home has put the hub's interest into force, up to `revision`.
    pub(in crate::server) fn confirm(&mut self, revision: u64, now: Instant) {
        // A relay's comes over a WAN.
        let delay = CENSUS_DELAY * if self.cluster.is_some() { 1 } else { 3 };
        for peer in self.peers.values_mut() {
            let done = peer.unconfirmed.partition_point(|&(ours, _)| ours <= revision);
            let Some((_, theirs)) = peer.unconfirmed.drain(..done).next_back() else { continue };
            peer.session.notify(Frame::Live(theirs));
            if matches!(peer.census, Census::AwaitsLive) {
                peer.census = Census::Due(now + delay);
            }
        }
    }
}

/// Closes the narrowest gaps until at most `limit` ranges are left: more may pass, never less.
fn coarsen(tags: TagSet, limit: usize) -> TagSet {
    let Some(excess @ 1..) = tags.ranges().len().checked_sub(limit) else { return tags };
    let pairs = tags.ranges().zip(tags.ranges().skip(1));
    let mut gaps: Vec<_> = pairs.map(|(before, after)| *before.end()..=*after.start()).collect();
    gaps.sort_unstable_by_key(|gap| gap.end().0 - gap.start().0);
    tags.ranges().chain(gaps.into_iter().take(excess)).collect()
}
