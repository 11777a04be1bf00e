//! The store: what it watches, and how it takes records in.

use std::collections::VecDeque;
use std::mem;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use gak::{NodeId, Tag, TagSet};
use gak_node::{Handle, Node, Update};

use super::fetch::Fetches;
use super::link::{Link, RESERVED, STORES, inbox};
use super::manage::Managed;
use super::message::Message;
use super::table::Table;
use super::{Change, Entity, Event, Header, Removal};
use crate::{Changes, Error, Subscriptions};

/// How often the store looks for stores that have come or gone.
const AUDIT_PERIOD: Duration = Duration::from_secs(1);
/// Longer than a node keeps an update in flight.
const IN_FLIGHT: Duration = Duration::from_secs(15);

/// One host's retained state. A node has at most one.
///
/// It has no thread. Call [`poll`](Self::poll) at least every few frames, as that is when it
/// answers other hosts; or drive it from your own loop with [`handle`](Self::handle),
/// [`tick`](Self::tick) and [`next_event`](Self::next_event).
pub struct Store {
    pub(super) link: Box<dyn Link>,
    pub(super) id: NodeId,
    pub(super) table: Table,
    pub(super) watched: Subscriptions,
    /// The subscriptions that tell other stores of this one.
    pub(super) presence: Subscriptions,
    pub(super) managed: Managed,
    pub(super) fetches: Fetches,
    pub(super) events: VecDeque<Event>,
    /// Tags watched and unwatched within `IN_FLIGHT` or so, the newer generation first.
    lately: [Changes; 2],
    /// The stores at the last audit.
    stores: Vec<NodeId>,
    next_audit: Instant,
    next_ageing: Instant,
}

impl Store {
    /// A store on `node`. It makes the node's subscriptions to the tags that it watches.
    pub fn new(node: Handle) -> Self {
        Self::on(Box::new(node), Instant::now())
    }

    pub(super) fn on(link: Box<dyn Link>, now: Instant) -> Self {
        let id = link.id();
        let mut presence = Subscriptions::new();
        presence.hold(STORES..=STORES);
        presence.hold(inbox(id)..=inbox(id));
        pass_on(&presence.commit(), &*link);
        Self {
            id,
            presence,
            table: Table::default(),
            watched: Subscriptions::new(),
            managed: Managed::default(),
            fetches: Fetches::default(),
            events: VecDeque::new(),
            lately: Default::default(),
            stores: link.subscribers(STORES),
            next_audit: now + AUDIT_PERIOD,
            next_ageing: now + IN_FLIGHT,
            link,
        }
    }

    /// Counts one more watcher of `tags`. The next tick subscribes to any that are new, and fetches
    /// their state.
    pub fn watch(&mut self, tags: RangeInclusive<Tag>) {
        self.watched.hold(tags);
    }

    /// Undoes one [`watch`](Self::watch) of the same tags.
    pub fn unwatch(&mut self, tags: RangeInclusive<Tag>) {
        self.watched.release(tags);
    }

    /// Watches what an [`Interest`](crate::Interest) has joined, and unwatches what it has left.
    pub fn follow(&mut self, changes: &Changes) {
        changes.joined.ranges().for_each(|tags| self.watch(tags));
        changes.left.ranges().for_each(|tags| self.unwatch(tags));
    }

    /// An entity's state, if this host manages it or watches its tag.
    pub fn get(&self, entity: u64) -> Option<&Entity> {
        self.table.get(entity)
    }

    /// Every entity known, this host's own included, in no particular order.
    pub fn entities(&self) -> impl Iterator<Item = &Entity> {
        self.table.iter()
    }

    /// The entities known on `tags`.
    pub fn within<'a>(&'a self, tags: &'a TagSet) -> impl Iterator<Item = &'a Entity> {
        self.table.within(tags)
    }

    /// Receives from `node`, which must be this store's, until there is an event or `timeout` has
    /// passed. With a timeout of zero it takes only what has already arrived.
    pub fn poll(&mut self, node: &mut Node, timeout: Duration) -> Result<Option<Event>, Error> {
        let began = Instant::now();
        loop {
            let next_tick = self.tick()?;
            if let Some(event) = self.next_event() {
                return Ok(Some(event));
            }
            let left = timeout.saturating_sub(began.elapsed());
            match node.recv_timeout(left.min(next_tick)) {
                Ok(Some(update)) if !self.handle(&update) => {
                    let Update { tag, from, payload, .. } = update;
                    return Ok(Some(Event::Other { tag, from, payload: payload.to_vec() }));
                }
                Ok(None) if left.is_zero() => return Ok(None),
                Ok(_) => {}
                Err(gak_node::Error::Lost(loss)) => {
                    self.recover();
                    return Ok(Some(Event::Lost(loss)));
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Takes an update from the node, and says whether it was a record or a message between stores.
    pub fn handle(&mut self, update: &Update<'_>) -> bool {
        self.receive(update.tag, update.from, update.payload)
    }

    /// Fetches every watched tag again. Call it when the node reports a loss.
    pub fn recover(&mut self) {
        self.fetches.repeat(&self.watched.tags());
    }

    /// Subscribes, fetches and answers. Call it after a run of other calls, and again within the
    /// time that it returns.
    pub fn tick(&mut self) -> Result<Duration, Error> {
        self.tick_at(Instant::now())
    }

    /// The oldest event not yet taken.
    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub(super) fn tick_at(&mut self, now: Instant) -> Result<Duration, Error> {
        if now >= self.next_audit {
            self.next_audit = now + AUDIT_PERIOD;
            self.audit(now)?;
        }
        if now >= self.next_ageing {
            self.next_ageing = now + IN_FLIGHT;
            self.table.age();
            self.lately[1] = mem::take(&mut self.lately[0]);
        }
        let mut changes = self.watched.commit();
        if !changes.is_empty() {
            let reserved = TagSet::from_iter([RESERVED]);
            changes.joined.subtract(&reserved);
            changes.left.subtract(&reserved);
        }
        pass_on(&changes, &*self.link);
        pass_on(&self.presence.commit(), &*self.link);
        let Changes { joined, left } = changes;
        if !left.is_empty() {
            let gone: Vec<_> = self.within(&left).map(|entity| entity.header.entity).collect();
            gone.into_iter().for_each(|entity| self.remove(entity, Removal::Unwatched));
            self.fetches.forget(&left);
        }
        self.lately[0].left.union_with(&left);
        self.lately[0].joined.union_with(&joined);
        self.republish();
        Ok(self.run_fetches(joined, now)?.min(self.next_audit - now))
    }

    pub(super) fn receive(&mut self, tag: Tag, from: NodeId, payload: &[u8]) -> bool {
        if tag == inbox(self.id) {
            match Message::parse(payload) {
                Some(Message::Question(question)) => self.fetches.asked(from, question),
                Some(Message::Answer { fetch, last, entities }) => {
                    self.take_answer(from, fetch, last, entities);
                }
                Some(Message::Offer(entity)) if entity.header.manager == self.id => {
                    self.apply(entity);
                }
                _ => tracing::debug!(%from, "ignored a message that is not a store's"),
            }
            return true;
        }
        let Some(entity) = Entity::parse(tag, payload) else { return false };
        let Header { entity: id, manager, .. } = entity.header;
        // An entity is taken over once only, from the offer.
        if from != self.id && manager != self.id && self.watched.contains(tag) {
            // The state may date from the last time that the tag was watched, or have been handed to
            // a host that did not yet know of this one. Either way it may have left unheard since.
            let arrives = self.get(id).is_none_or(|known| known.tag != tag);
            let is_doubtful = |lately: &Changes| {
                arrives && lately.left.contains(tag)
                    || manager != from && lately.joined.contains(tag)
            };
            if entity.header.change == Change::State && self.lately.iter().any(is_doubtful) {
                self.fetches.repeat(&TagSet::from_iter([tag]));
            }
            self.apply(entity);
        }
        true
    }

    /// Takes in another host's record, unless it is out of date.
    pub(super) fn apply(&mut self, entity: Entity) {
        let Header { entity: id, version, manager, change, .. } = entity.header;
        if self.table.version(id) >= Some(version) {
            return;
        }
        if change == Change::State {
            self.events.push_back(Event::Updated(entity.clone()));
            self.insert(entity);
            if manager == self.id {
                self.adopt(id);
            }
        } else {
            self.remove(id, if change == Change::Left { Removal::Left } else { Removal::Deleted });
            self.table.bury(id, version);
        }
    }

    /// The same state may come again, as when its tag is watched anew, but no older one.
    pub(super) fn remove(&mut self, entity: u64, cause: Removal) {
        if let Some(old) = self.take(entity) {
            self.table.bury(entity, old.header.version.saturating_sub(1));
            self.events.push_back(Event::Removed { entity, tag: old.tag, cause });
        }
    }

    fn audit(&mut self, now: Instant) -> Result<(), Error> {
        let stores = self.link.subscribers(STORES);
        let before = mem::replace(&mut self.stores, stores.clone());
        // A manager must be missing twice: a new one's first record can outrun the news of it.
        let present = before.iter().chain(&stores).copied().chain([self.id]).collect();
        self.settle_orphans(&present);

        // One that comes back from a partition has entities that this store has not heard of.
        let new = stores.into_iter().filter(|store| !before.contains(store));
        self.ask_newcomers(new.collect(), now)
    }
}

/// Other stores see that this one has gone, and drop or adopt its entities.
impl Drop for Store {
    fn drop(&mut self) {
        let mut tags = self.watched.tags();
        tags.union_with(&self.presence.tags());
        tags.ranges().for_each(|tags| self.link.unsubscribe(tags));
    }
}

fn pass_on(changes: &Changes, link: &dyn Link) {
    changes.joined.ranges().for_each(|tags| link.subscribe(tags));
    changes.left.ranges().for_each(|tags| link.unsubscribe(tags));
}
