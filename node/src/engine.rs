//! The protocol, wired to a fabric.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use gak::{ChannelId, Map, NodeId, Registry, Tag};
use gak_addresser::Flush;
use gak_channels::{Channel, Fabric, Time};
use gak_obtainer::Page;

use crate::protocol::{Effect, Plan, PlanJob, Protocol};
use crate::{Config, Delivery, Error, Event, HostInfo, Loss, Stats, Totals, Update};

/// A node without threads or a clock. A [`Node`](crate::Node) drives one in real time, and a
/// simulator drives many on virtual time.
///
/// The caller hands it each datagram, and calls [`tick`](Self::tick) when asked to.
pub struct Engine {
    pub(crate) protocol: Protocol,
    fabric: Arc<dyn Fabric>,
    joined: BTreeMap<ChannelId, Box<dyn Channel>>,
    /// When the caller has been told to tick next.
    deadline: Time,
    page: Page,
    join_failed: bool,
}

impl Engine {
    /// Starts a host. The lowest `id` in a cluster aggregates and plans; the low 32 bits should
    /// differ between hosts, and not be zero.
    pub fn new(
        config: &Config,
        registry: Registry,
        id: NodeId,
        fabric: Arc<dyn Fabric>,
        now: Time,
    ) -> Result<Self, Error> {
        config.validate()?;
        if let Some(gak) = &config.gak {
            registry.create(gak)?;
        }
        Ok(Self {
            protocol: Protocol::new(config, registry, id, &*fabric, now),
            joined: BTreeMap::from([(ChannelId::CONTROL, fabric.join(ChannelId::CONTROL)?)]),
            fabric,
            deadline: now,
            page: Page::default(),
            join_failed: false,
        })
    }

    /// Takes a datagram, and says whether to [`tick`](Self::tick) now.
    #[inline]
    pub fn handle(&mut self, now: Time, datagram: &[u8]) -> bool {
        self.protocol.handle(now, datagram) < self.deadline
    }

    /// Runs timers, joins and leaves channels, and sends. Returns when to call it next.
    ///
    /// Call it also after changing subscriptions or the GAK, and after finishing a job.
    pub fn tick(&mut self, now: Time) -> Time {
        loop {
            let deadline = self.protocol.tick(now);
            for effect in std::mem::take(&mut self.protocol.effects) {
                self.apply(effect);
            }
            self.deadline = deadline.min(self.send(|| now, Flush::All));
            if self.deadline > now {
                return self.deadline;
            }
        }
    }

    fn apply(&mut self, effect: Effect) {
        let outcome = match effect {
            Effect::Join(channel) | Effect::Renew(channel) => match self.joined.get_mut(&channel) {
                Some(_) if matches!(effect, Effect::Join(_)) => Ok(()),
                Some(membership) => membership.renew(),
                None => self
                    .fabric
                    .join(channel)
                    .map(|joined| drop(self.joined.insert(channel, joined))),
            },
            Effect::Leave(channel) => return drop(self.joined.remove(&channel)),
            Effect::ListSeeds => return self.protocol.greet_seeds(self.fabric.seeds()),
            Effect::Forget(address) => return self.fabric.forget(&address),
        };
        // The channel will not be confirmed, so it is served by unicast and tried again.
        if let Err(error) = outcome
            && !std::mem::replace(&mut self.join_failed, true)
        {
            tracing::warn!("{error}");
        }
    }

    /// Queues an update. It leaves with the next [`transmit`](Self::transmit) or tick.
    #[inline]
    pub fn publish(&mut self, tag: Tag, payload: &[u8], delivery: Delivery) -> Result<(), Error> {
        self.protocol.publish(tag, payload, delivery, &[]).map(drop)
    }

    /// Notes that the last so many updates were one batch, as [`Batch`](crate::Batch) does. Routes
    /// then spare packets, and not only sends of updates.
    #[inline]
    pub fn count_batch(&mut self, updates: u64) {
        self.protocol.addresser.count_batch(updates);
    }

    /// Sends what is queued, and says whether to [`tick`](Self::tick) now.
    #[inline]
    pub fn transmit(&mut self, now: Time) -> bool {
        self.send(|| now, Flush::All) < self.deadline
    }

    /// Sends, and returns when that needs a tick.
    #[inline]
    pub(crate) fn send(&mut self, clock: impl Fn() -> Time, flush: Flush) -> Time {
        self.protocol.transmit(clock, flush, |batch| self.fabric.send(batch))
    }

    /// Hands over the updates that have arrived, and word of any reliable ones lost.
    #[inline]
    pub fn drain(&mut self, mut each: impl FnMut(Result<Update<'_>, Loss>)) {
        while self.protocol.obtainer.turn(&mut self.page) {
            while let Some(update) = self.page.read() {
                each(update);
            }
        }
    }

    /// Subscribes to a range of tags.
    pub fn subscribe(&mut self, tags: RangeInclusive<Tag>) {
        self.protocol.obtainer.subscriptions().insert(tags);
    }

    /// Unsubscribes from a range of tags.
    pub fn unsubscribe(&mut self, tags: RangeInclusive<Tag>) {
        self.protocol.obtainer.subscriptions().remove(tags);
    }

    /// Starts confirming the subscriptions so far, and returns a ticket for [`Self::is_live`].
    pub fn request_live(&mut self) -> u64 {
        self.protocol.request_live()
    }

    /// Whether every responsive host knows the subscriptions of that ticket.
    pub fn is_live(&self, ticket: u64) -> bool {
        self.protocol.is_live(ticket)
    }

    /// Planning that is due. Run it anywhere, and pass the result to [`Self::finish_job`].
    pub fn take_job(&mut self) -> Option<PlanJob> {
        self.protocol.take_job()
    }

    /// Takes the result of a job, and the time that it took.
    pub fn finish_job(&mut self, plan: Plan, took: Duration) {
        self.protocol.finish_job(plan, took);
    }

    /// Has the whole cluster run another GAK.
    pub fn set_gak(&mut self, name: &str) -> Result<(), Error> {
        self.protocol.set_gak(name)
    }

    /// Whether this host knows the cluster's hosts and what they want.
    pub fn is_joined(&self) -> bool {
        self.protocol.is_joined()
    }

    /// Whether it has the cluster's map, and no join or leave is under way.
    pub fn is_settled(&self) -> bool {
        self.protocol.is_settled()
    }

    /// Whether everything is sent, and every reliable update acknowledged or given up.
    pub fn is_flushed(&self) -> bool {
        self.protocol.addresser.is_flushed(u64::MAX)
    }

    /// The map in use, and the hosts that its numbers stand for.
    pub fn map(&self) -> (Map, Vec<NodeId>) {
        self.protocol.map()
    }

    /// The cluster's hosts, oldest first, this one included.
    pub fn hosts(&self) -> Vec<HostInfo> {
        self.protocol.hosts()
    }

    /// The oldest event not yet collected.
    pub fn next_event(&mut self) -> Option<Event> {
        self.protocol.next_event()
    }

    /// The counters.
    pub fn totals(&self) -> Totals {
        self.protocol.totals()
    }

    /// Everything counted, by channel, host and tag.
    pub fn stats(&self) -> Stats {
        let mut stats = self.protocol.stats();
        for (reason, count) in self.fabric.drops() {
            match stats.drops.iter_mut().find(|(known, _)| known == reason) {
                Some((_, total)) => *total = total.saturating_add(count),
                None => stats.drops.push((reason.to_owned(), count)),
            }
        }
        stats
    }

    /// Sends what is queued, acknowledges what has come, and says goodbye. Do not tick after it.
    pub fn leave(&mut self, now: Time) {
        self.protocol.leave();
        self.send(|| now, Flush::All);
        self.joined.clear();
    }
}
