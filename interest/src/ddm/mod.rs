//! Data distribution management in the style of HLA: its semantics, not an RTI.
//!
//! An update is delivered, once, exactly when its class is subscribed with a region that overlaps
//! its own. Tags narrow the traffic down, and the receiver makes the exact test. Objects are
//! [retained](crate::retained), so one that is standing still enters scope when a subscription
//! reaches it.

mod region;
mod space;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use gak::{Tag, TagSet};
use gak_node::{Handle, Node};

pub use self::region::Region;
pub use self::space::{Dimension, RoutingSpace};
use crate::retained::{self, Entity, Removal, Store};
use crate::{Class, Error};

/// What a [`Federate`] is told. It hears nothing of what it sends itself.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// An object has come into scope. Its latest update follows.
    Entered {
        /// The object.
        object: u64,
        /// Its class.
        class: Class,
    },
    /// An update of an object in scope.
    Reflected {
        /// The object.
        object: u64,
        /// What its owner sent.
        payload: Vec<u8>,
    },
    /// An object has gone out of scope.
    Left {
        /// The object.
        object: u64,
        /// Whether it no longer exists: it was deleted, or its owner has left the cluster.
        deleted: bool,
    },
    /// An interaction whose region overlaps a subscription.
    Interaction {
        /// Its class.
        class: Class,
        /// What was sent.
        payload: Vec<u8>,
    },
    /// Whatever else the node received or lost.
    Other(retained::Event),
}

/// One host's objects and subscriptions. It has the node's one [`Store`].
pub struct Federate {
    node: Handle,
    store: Store,
    spaces: HashMap<Class, RoutingSpace>,
    subscriptions: HashMap<u64, Subscription>,
    in_scope: HashMap<u64, Class>,
    events: VecDeque<Event>,
}

struct Subscription {
    class: Class,
    region: Region,
    tags: TagSet,
}

impl Federate {
    /// A federate on `node`, with each class bound to its routing space.
    pub fn new(node: Handle, spaces: impl IntoIterator<Item = (Class, RoutingSpace)>) -> Self {
        let (store, spaces) = (Store::new(node.clone()), spaces.into_iter().collect());
        Self {
            node,
            store,
            spaces,
            subscriptions: Default::default(),
            in_scope: Default::default(),
            events: Default::default(),
        }
    }

    /// Subscribes to `class` within `region`. Using an `id` again moves that subscription.
    pub fn subscribe(&mut self, id: u64, class: Class, region: Region) -> Result<(), Error> {
        let mut tags = self.space(class)?.tags(class, &region)?;
        self.take_store_events();
        tags.ranges().for_each(|tags| self.store.watch(tags));
        let subscription = Subscription { class, region, tags: tags.clone() };
        if let Some(old) = self.subscriptions.insert(id, subscription) {
            old.tags.ranges().for_each(|tags| self.store.unwatch(tags));
            tags.union_with(&old.tags);
        }
        self.rescope(&tags)
    }

    /// Ends a subscription, if there is one with this `id`.
    pub fn unsubscribe(&mut self, id: u64) -> Result<(), Error> {
        self.take_store_events();
        let Some(old) = self.subscriptions.remove(&id) else { return Ok(()) };
        old.tags.ranges().for_each(|tags| self.store.unwatch(tags));
        self.rescope(&old.tags)
    }

    /// Sends an object's whole state reliably, with its update region. The first update creates it.
    pub fn update(
        &mut self,
        object: u64,
        class: Class,
        region: &Region,
        payload: &[u8],
    ) -> Result<(), Error> {
        let tag = self.space(class)?.tag(class, region)?;
        self.store.put(object, tag, &region.wrap(payload))
    }

    /// Deletes one of this federate's objects.
    pub fn delete(&mut self, object: u64) -> Result<(), Error> {
        self.store.delete(object)
    }

    /// Sends an interaction reliably: an update that belongs to no object, and is not retained.
    pub fn interact(&self, class: Class, region: &Region, payload: &[u8]) -> Result<(), Error> {
        let tag = self.space(class)?.tag(class, region)?;
        Ok(self.node.publish_reliable(tag, &region.wrap(payload))?)
    }

    /// Receives from `node` until there is an event or `timeout` has passed. Call it at least every
    /// few frames, as that is when it answers other federates.
    pub fn poll(&mut self, node: &mut Node, timeout: Duration) -> Result<Option<Event>, Error> {
        let began = Instant::now();
        while self.events.is_empty() {
            match self.store.poll(node, timeout.saturating_sub(began.elapsed()))? {
                Some(event) => self.take(event),
                None => break,
            }
        }
        Ok(self.events.pop_front())
    }

    fn space(&self, class: Class) -> Result<&RoutingSpace, Error> {
        self.spaces.get(&class).ok_or(Error::Unbound(class))
    }

    /// What has already arrived is judged by the subscriptions that it arrived under.
    fn take_store_events(&mut self) {
        while let Some(event) = self.store.next_event() {
            self.take(event);
        }
    }

    fn take(&mut self, event: retained::Event) {
        match event {
            retained::Event::Updated(entity) => self.judge(&entity, true),
            retained::Event::Removed { entity, cause, .. } => {
                self.leave(entity, matches!(cause, Removal::Deleted | Removal::ManagerGone));
            }
            retained::Event::Fetched(_) => {}
            retained::Event::Other { tag, from, ref payload } => match self.open(tag, payload) {
                Some((class, true, payload)) if from != self.node.id() => {
                    self.events.push_back(Event::Interaction { class, payload: payload.to_vec() });
                }
                Some(_) => {}
                None => self.events.push_back(Event::Other(event)),
            },
            _ => self.events.push_back(Event::Other(event)),
        }
    }

    fn rescope(&mut self, tags: &TagSet) -> Result<(), Error> {
        let own = self.node.id();
        let others = self.store.within(tags).filter(|entity| entity.header.manager != own);
        for entity in others.cloned().collect::<Vec<_>>() {
            self.judge(&entity, false);
        }
        // So that the node has the subscription, and the caller can wait for it to be live.
        self.store.tick().map(drop)
    }

    fn judge(&mut self, entity: &Entity, is_news: bool) {
        let object = entity.header.entity;
        let Some((class, true, payload)) = self.open(entity.tag, entity.body()) else {
            return self.leave(object, false);
        };
        let entered = self.in_scope.insert(object, class) != Some(class);
        if entered {
            self.events.push_back(Event::Entered { object, class });
        }
        if entered || is_news {
            self.events.push_back(Event::Reflected { object, payload: payload.to_vec() });
        }
    }

    fn leave(&mut self, object: u64, deleted: bool) {
        if self.in_scope.remove(&object).is_some() {
            self.events.push_back(Event::Left { object, deleted });
        }
    }

    /// An update's class, whether a subscription overlaps it, and its payload.
    fn open<'a>(&self, tag: Tag, bytes: &'a [u8]) -> Option<(Class, bool, &'a [u8])> {
        let class = Class::of(tag.0);
        let (region, payload) = Region::parse(bytes, self.spaces.get(&class)?.dimensions())?;
        let mut subscriptions = self.subscriptions.values();
        let wanted = subscriptions.any(|held| held.class == class && held.region.overlaps(&region));
        Some((class, wanted, payload))
    }
}

#[cfg(fuzzing)]
pub(crate) fn fuzz(bytes: &[u8]) {
    if let Some((region, payload)) = Region::parse(bytes, 2) {
        assert_eq!(region.wrap(payload), bytes);
    }
}
