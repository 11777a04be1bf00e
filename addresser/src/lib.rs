//! The send side of a gak node: from a tag to a route, and from a route to frames.
//!
//! [`Addresser::publish`] looks up the tag's route (`router`, `slots`, `routes`) and appends a copy
//! of the update to the bundle of each lane on it (`lanes`). The small updates of a burst gather
//! first, to be routed together (`stage`). A reliable update is also kept (`backlog`) until each
//! subscriber (`link`) acknowledges it (`reliable`). A channel that gets little of each batch is left
//! to unicast (`thin`). Nothing here does I/O or keeps a clock.

mod backlog;
mod lanes;
mod link;
mod publish;
mod reliable;
mod router;
mod routes;
mod slots;
mod stage;
mod thin;

use std::sync::Arc;
use std::time::Duration;

use gak::{ChannelId, Costs, HostId, HostSet, Limits, Map, NodeId, Tag, TagSet};
use gak_channels::frame::ClusterId;
use gak_channels::record::{Addressee, Simple};
use gak_channels::repair::{Ack, Offer};
use gak_channels::{Address, Drops, Time, Transmit};

use crate::lanes::Lanes;
pub use crate::lanes::{ChannelUse, Flush};
use crate::reliable::Reliable;
use crate::router::Router;
use crate::stage::Stage;
use crate::thin::Rhythm;

/// The host that an addresser sends for, among the [`HostId`]s that it is told of.
pub const SELF: HostId = HostId(0);

/// What an addresser must know from the start.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The cluster.
    pub cluster: ClusterId,
    /// This host.
    pub id: NodeId,
    /// The fabric's limits.
    pub limits: Limits,
    /// The fabric's costs.
    pub costs: Costs,
    /// The fabric's longest datagram.
    pub max_datagram: usize,
    /// The most bytes kept for retransmission.
    pub reliable_buffer_bytes: usize,
    /// How long a subscriber may make no progress before a full buffer cuts it loose.
    pub stall_timeout: Duration,
}

/// There is no room for the update now. Nothing of it was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backpressure;

/// What an addresser has counted.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Counts {
    /// Updates published.
    pub updates: u64,
    /// Records put in frames.
    pub sends: u64,
    /// What the oracle would have spent.
    pub oracle_accesses: u64,
    /// Frames handed to the fabric.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Reliable records sent again.
    pub retransmissions: u64,
}

/// The send side.
#[derive(Debug)]
pub struct Addresser {
    stage: Stage,
    /// The kind of the last update, unless everything has been sent since.
    burst: Option<Simple>,
    router: Router,
    lanes: Lanes,
    reliable: Reliable,
    /// The last number stamped on an update that a host could get twice.
    numbered: u32,
    large_updates: u32,
    updates: u64,
    oracle_accesses: u64,
    /// `updates` at the last review, and how many since were not the first of their batch.
    reviewed: u64,
    batched: u64,
}

impl Addresser {
    /// An addresser that knows no other host, and routes by unicast.
    pub fn new(settings: &Settings) -> Self {
        let lanes = Lanes::new(settings);
        Self {
            stage: Stage::new(lanes.room_for_list(Addressee::MAX_COUNT)),
            burst: None,
            router: Router::new(settings.limits, settings.costs),
            lanes,
            reliable: Reliable::new(settings),
            numbered: 0,
            large_updates: 0,
            updates: 0,
            oracle_accesses: 0,
            reviewed: 0,
            batched: 0,
        }
    }

    /// Offers queued frames to `send`, which returns how many transmits it took. It asks
    /// `clock` only afterwards, so that no update waits for that.
    pub fn transmit(
        &mut self,
        clock: impl FnOnce() -> Time,
        flush: Flush,
        send: impl FnMut(&[Transmit<'_>]) -> usize,
    ) {
        if flush == Flush::All {
            self.clear_stage();
            self.burst = None;
        }
        self.lanes.transmit(clock, flush, send);
    }

    /// Whether some lane has enough queued to fill a system call.
    #[inline]
    pub fn is_ripe(&self) -> bool {
        self.lanes.is_ripe()
    }

    /// Whether any update is queued.
    #[inline]
    pub fn has_queued(&self) -> bool {
        !(self.stage.is_empty() && self.lanes.is_empty())
    }

    /// Stands for the reliable updates published so far.
    pub fn mark(&mut self) -> u64 {
        self.clear_stage();
        self.reliable.kept().end
    }

    /// Whether everything is sent, and the reliable updates before `mark` acknowledged or given up.
    pub fn is_flushed(&self, mark: u64) -> bool {
        let kept = self.reliable.kept();
        !self.has_queued() && kept.start >= mark.min(kept.end)
    }

    /// Takes a subscriber's acknowledgement, and queues what it misses or now has room for.
    pub fn acknowledge(&mut self, host: HostId, ack: &Ack) -> Option<Offer> {
        self.clear_stage();
        self.reliable.acknowledge(host, ack, &mut self.lanes)
    }

    /// When [`poll`](Self::poll) has work.
    #[inline]
    pub fn deadline(&self) -> Time {
        self.reliable.deadline()
    }

    /// Runs the timers of reliable delivery, and returns the subscribers that it cut loose.
    pub fn poll(&mut self, now: Time, offer: impl FnMut(HostId, Offer)) -> Vec<HostId> {
        self.clear_stage();
        self.reliable.poll(now, offer)
    }

    /// Gives up on all that is unacknowledged, with an offer that tells each subscriber so.
    pub fn abandon(&mut self, offer: impl FnMut(HostId, Offer)) {
        self.clear_stage();
        self.reliable.abandon(offer);
    }

    /// Learns of another host, which wants nothing yet. `host` must not be in use.
    pub fn add_host(&mut self, host: HostId, id: NodeId, address: Address) {
        self.clear_stage();
        self.router.add_host(host);
        self.lanes.add_host(host, id, address);
        self.reliable.add_host(host, id);
    }

    /// Nothing goes to an absent host, but the reliable updates that it misses are counted for it.
    pub fn set_present(&mut self, host: HostId, present: bool) {
        self.clear_stage();
        self.router.set_present(host, present);
        self.reliable.set_present(host, present);
    }

    /// Forgets a host, and frees its [`HostId`].
    pub fn remove_host(&mut self, host: HostId) {
        self.clear_stage();
        self.router.remove_host(host);
        self.lanes.remove_host(host);
        self.reliable.remove_host(host);
    }

    /// The tags that a host wants.
    pub fn interest(&self, host: HostId) -> &Arc<TagSet> {
        self.router.interest(host)
    }

    /// Takes `removed` from the tags that a host wants, then adds `added`.
    pub fn change_interest(&mut self, host: HostId, added: &TagSet, removed: &TagSet) {
        self.clear_stage();
        self.router.change_interest(host, added, removed);
    }

    /// Sets the data channels that are known to reach a host, in ascending order.
    pub fn set_reach(&mut self, host: HostId, channels: &[ChannelId]) {
        self.clear_stage();
        self.router.set_reach(host, channels);
    }

    /// The hosts that a data channel is known to reach.
    pub fn members(&self, channel: ChannelId) -> &HostSet {
        self.router.members(channel)
    }

    /// Routes by `map`, which has passed [`Map::check`] and in which this host is `own`.
    pub fn set_map(&mut self, map: Arc<Map>, own: HostId, bundling: f64) {
        self.clear_stage();
        self.router.set_map(map, own, bundling);
    }

    /// Notes that the application published so many updates as one batch.
    #[inline]
    pub fn count_batch(&mut self, updates: u64) {
        self.batched += updates.saturating_sub(1);
    }

    /// Decides which channels are worth their packets, from the batches since the last call.
    /// `offload` says that one send carries a run of datagrams.
    pub fn review(&mut self, offload: bool) {
        self.clear_stage();
        let updates = self.updates - std::mem::replace(&mut self.reviewed, self.updates);
        // A batch that spans a review counts after it.
        let batches = updates.saturating_sub(std::mem::take(&mut self.batched)).max(1);
        let datagrams = if offload { thin::DATAGRAMS_PER_PACKET } else { 1.0 };
        let updates_per_packet = datagrams * self.lanes.updates_per_datagram();
        self.router.review(Rhythm {
            updates: updates as f64,
            batches: batches as f64,
            updates_per_packet,
        });
    }

    /// The updates on each tag since the last call: the `most` busiest, in no order.
    pub fn take_demand(&mut self, most: usize) -> Vec<(Tag, u32)> {
        self.clear_stage();
        self.router.take_demand(most)
    }

    /// What has been sent on each data channel, by its number.
    pub fn channel_use(&self) -> impl Iterator<Item = ChannelUse> {
        self.lanes.channel_use()
    }

    /// For each host, by its number, the updates that it wanted and those sent to it again.
    pub fn host_use(&self) -> Vec<(u64, u64)> {
        let wanted = self.router.updates_by_host().into_iter().zip(0..);
        wanted.map(|(updates, host)| (updates, self.reliable.resent_to(HostId(host)))).collect()
    }

    /// The counters.
    #[inline]
    pub fn counts(&self) -> Counts {
        Counts {
            updates: self.updates + self.stage.len() as u64,
            oracle_accesses: self.oracle_accesses,
            retransmissions: self.reliable.retransmissions(),
            ..self.lanes.counts()
        }
    }

    /// What has been dropped.
    pub fn drops(&self) -> Drops {
        self.reliable.drops()
    }

    /// The bytes kept for retransmission.
    pub fn kept_bytes(&self) -> usize {
        self.reliable.kept_bytes()
    }
}
