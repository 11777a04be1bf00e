//! The part of a node that threads share: subscribing, publishing and asking.

use std::fmt;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use gak::{Map, NodeId, Tag, TagSet};

use crate::driver::{Driver, Guard, News, State};
use crate::{Error, Event, HostInfo, Stats, Totals};

/// What is promised of an update.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Delivery {
    /// At most once, in no promised order. Nothing waits for a slow subscriber.
    #[default]
    BestEffort,
    /// Once, and in the order of this host's reliable updates; or else the subscriber is told.
    Reliable,
}

/// Subscribes and publishes for a [`Node`](crate::Node). Clone it for each thread or task.
#[derive(Clone)]
pub struct Handle {
    pub(crate) driver: Arc<Driver>,
    pub(crate) id: NodeId,
    pub(crate) metrics: Option<SocketAddr>,
    /// How long publishing waits out back-pressure: long enough to cut a stalled subscriber loose.
    pub(crate) patience: Duration,
}

impl Handle {
    /// This host's identity, for this run.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// Subscribes to a tag. Subscriptions are a set, so doing it twice changes nothing.
    ///
    /// Other hosts learn of it within milliseconds; [`wait_live`](Self::wait_live) makes sure.
    pub fn subscribe(&self, tag: impl Into<Tag>) {
        let tag = tag.into();
        self.subscribe_range(tag..=tag);
    }

    /// Unsubscribes from a tag. Updates that have already arrived are still received.
    pub fn unsubscribe(&self, tag: impl Into<Tag>) {
        let tag = tag.into();
        self.unsubscribe_range(tag..=tag);
    }

    /// Subscribes to a range of tags, which costs no more than one tag does.
    pub fn subscribe_range(&self, tags: RangeInclusive<Tag>) {
        self.edit(|state| state.engine.subscribe(tags));
    }

    /// Unsubscribes from a range of tags, however they were subscribed to.
    pub fn unsubscribe_range(&self, tags: RangeInclusive<Tag>) {
        self.edit(|state| state.engine.unsubscribe(tags));
    }

    fn edit(&self, change: impl FnOnce(&mut State)) {
        let state = &mut *self.driver.lock();
        let first = !state.engine.protocol.obtainer.subscriptions().has_changes();
        change(state);
        if first {
            self.driver.tick_soon(state);
        }
    }

    /// Waits until every responsive host knows the subscriptions made so far.
    pub fn wait_live(&self, timeout: Duration) -> Result<(), Error> {
        let live = self.live_test();
        let outcome = self.driver.wait_for(&mut self.driver.lock(), timeout, live)?;
        outcome.ok_or(Error::Timeout { what: "subscriptions to be live", after: timeout })
    }

    /// [`wait_live`](Self::wait_live) for async code.
    pub async fn live(&self) -> Result<(), Error> {
        self.driver.wait_async(self.live_test()).await
    }

    fn live_test(&self) -> impl Fn(&mut State) -> Option<()> + use<> {
        let state = &mut *self.driver.lock();
        let ticket = state.engine.request_live();
        self.driver.tick(state, self.driver.now());
        move |state| state.engine.is_live(ticket).then_some(())
    }

    /// Publishes an update, best effort. It waits only if this host's own send queue is full.
    #[inline]
    pub fn publish(&self, tag: impl Into<Tag>, payload: &[u8]) -> Result<(), Error> {
        self.send(tag.into(), payload, Delivery::BestEffort, &[], self.patience)
    }

    /// Publishes an update reliably, waiting for subscribers that are behind.
    ///
    /// It gives up with [`Error::Backpressure`] after twice the `stall_timeout`.
    #[inline]
    pub fn publish_reliable(&self, tag: impl Into<Tag>, payload: &[u8]) -> Result<(), Error> {
        self.send(tag.into(), payload, Delivery::Reliable, &[], self.patience)
    }

    /// Publishes an update, or returns [`Error::Backpressure`] at once.
    #[inline]
    pub fn try_publish(
        &self,
        tag: impl Into<Tag>,
        payload: &[u8],
        delivery: Delivery,
    ) -> Result<(), Error> {
        self.send(tag.into(), payload, delivery, &[], Duration::ZERO)
    }

    /// Publishes best effort, sparing the hosts in `skip` unless a channel reaches them anyway.
    pub fn publish_except(
        &self,
        tag: impl Into<Tag>,
        payload: &[u8],
        skip: &[NodeId],
    ) -> Result<(), Error> {
        self.send(tag.into(), payload, Delivery::BestEffort, skip, self.patience)
    }

    fn send(
        &self,
        tag: Tag,
        payload: &[u8],
        delivery: Delivery,
        skip: &[NodeId],
        patience: Duration,
    ) -> Result<(), Error> {
        let mut state = self.driver.lock();
        self.driver.queue(&mut state, (tag, payload, delivery), skip, patience)?;
        self.driver.dispatch(&mut state);
        let news = self.driver.own_news(&mut state);
        drop((state, news));
        Ok(())
    }

    /// Publishes from async code, waiting out back-pressure. If cancelled, nothing was sent.
    pub async fn publish_async(
        &self,
        tag: impl Into<Tag>,
        payload: &[u8],
        delivery: Delivery,
    ) -> Result<(), Error> {
        let update = (tag.into(), payload, delivery);
        let attempt = |state: &mut State| match self.driver.try_queue(state, update, &[]) {
            Err(Error::Backpressure) => None,
            outcome => Some(outcome.map(|()| self.driver.dispatch(state))),
        };
        self.driver.wait_async(attempt).await?
    }

    /// Starts a run of updates, such as a simulation frame's. It is the fastest way to publish.
    ///
    /// The node does nothing else until the batch is dropped, so keep it brief, and make no other
    /// call on the node meanwhile.
    pub fn batch(&self) -> Batch<'_> {
        let state = self.driver.lock();
        let before = state.engine.protocol.addresser.counts().updates;
        Batch { handle: self, before, state, news: None }
    }

    /// Waits until the updates published so far are sent, and the reliable ones acknowledged by
    /// every subscriber that has not left or been cut loose.
    pub fn flush(&self, timeout: Duration) -> Result<(), Error> {
        let flushed = self.flush_test();
        let outcome = self.driver.wait_for(&mut self.driver.lock(), timeout, flushed)?;
        outcome
            .ok_or(Error::Timeout { what: "updates to be sent and acknowledged", after: timeout })
    }

    /// [`flush`](Self::flush) for async code.
    pub async fn flushed(&self) -> Result<(), Error> {
        self.driver.wait_async(self.flush_test()).await
    }

    fn flush_test(&self) -> impl Fn(&mut State) -> Option<()> {
        let mark = self.driver.lock().engine.protocol.addresser.mark();
        move |state| {
            self.driver.end_burst(state, || self.driver.now());
            (!state.closed && state.engine.protocol.addresser.is_flushed(mark)).then_some(())
        }
    }

    /// The other hosts that subscribe to a tag.
    pub fn subscribers(&self, tag: impl Into<Tag>) -> Vec<NodeId> {
        self.driver.lock().engine.protocol.subscribers(tag.into())
    }

    /// What each other host subscribes to. A set is shared until it changes, so this is cheap.
    pub fn interests(&self) -> Vec<(NodeId, Arc<TagSet>)> {
        self.driver.lock().engine.protocol.interests()
    }

    /// Every tag that some other host subscribes to.
    pub fn wanted(&self) -> TagSet {
        let mut wanted = TagSet::new();
        self.interests().iter().for_each(|(_, interest)| wanted.union_with(interest));
        wanted
    }

    /// The cluster's hosts, oldest first, this one included.
    pub fn hosts(&self) -> Vec<HostInfo> {
        self.driver.lock().engine.hosts()
    }

    /// The oldest event not yet collected. The last 4,096 are kept.
    pub fn next_event(&self) -> Option<Event> {
        self.driver.lock().engine.next_event()
    }

    /// Has the whole cluster run another GAK. Nothing is lost in the change.
    pub fn set_gak(&self, name: &str) -> Result<(), Error> {
        let state = &mut *self.driver.lock();
        state.engine.set_gak(name)?;
        self.driver.tick(state, self.driver.now());
        Ok(())
    }

    /// Whether this host has the cluster's map, and no join or leave is under way.
    pub fn is_settled(&self) -> bool {
        self.driver.lock().engine.is_settled()
    }

    /// The map in use, and the hosts that its numbers stand for.
    pub fn map(&self) -> (Map, Vec<NodeId>) {
        self.driver.lock().engine.map()
    }

    /// The counters.
    pub fn totals(&self) -> Totals {
        self.driver.lock().engine.totals()
    }

    /// Everything counted, by channel, host and tag.
    pub fn stats(&self) -> Stats {
        self.driver.lock().engine.stats()
    }

    /// Where this node serves metrics, if it does.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.metrics
    }

    /// Leaves the cluster without waiting. Once what has arrived is read, every call that can fail
    /// returns [`Error::Closed`].
    pub fn close(&self) {
        self.driver.close();
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").field("id", &self.id).finish_non_exhaustive()
    }
}

/// A run of updates, from [`Handle::batch`]. They leave as bundles fill, and when it is dropped.
pub struct Batch<'a> {
    handle: &'a Handle,
    /// The updates published before it.
    before: u64,
    state: Guard<'a>,
    /// After the lock, so that it is dropped after it.
    news: Option<News<'a>>,
}

impl Batch<'_> {
    /// See [`Handle::publish`].
    #[inline]
    pub fn publish(&mut self, tag: impl Into<Tag>, payload: &[u8]) -> Result<(), Error> {
        self.queue(tag.into(), payload, Delivery::BestEffort)
    }

    /// See [`Handle::publish_reliable`].
    #[inline]
    pub fn publish_reliable(&mut self, tag: impl Into<Tag>, payload: &[u8]) -> Result<(), Error> {
        self.queue(tag.into(), payload, Delivery::Reliable)
    }

    #[inline(always)]
    fn queue(&mut self, tag: Tag, payload: &[u8], delivery: Delivery) -> Result<(), Error> {
        if self.state.engine.protocol.continue_burst(tag, payload, delivery) {
            return Ok(());
        }
        self.queue_in_full(tag, payload, delivery)
    }

    /// Out of line, which keeps the caller's loop short.
    #[inline(never)]
    fn queue_in_full(&mut self, tag: Tag, payload: &[u8], delivery: Delivery) -> Result<(), Error> {
        let Handle { driver, patience, .. } = self.handle;
        driver.queue(&mut self.state, (tag, payload, delivery), &[], *patience)
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        self.handle.driver.end_burst(&mut self.state, || self.handle.driver.now());
        let engine = &mut self.state.engine;
        engine.count_batch(engine.protocol.addresser.counts().updates - self.before);
        self.news = self.handle.driver.own_news(&mut self.state);
    }
}
