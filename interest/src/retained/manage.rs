//! The manager's side of a store: putting, deleting, handing over and adopting.

use std::mem;
use std::time::SystemTime;

use foldhash::{HashMap, HashSet};
use gak::{NodeId, Tag, TagSet};

use super::link::{STORES, inbox, managers};
use super::message::Message;
use super::{Change, Entity, Event, Fields, Header, Removal, Store};
use crate::Error;

const MAX_BODY_BYTES: usize = 8 << 20;

/// How to put an entity. The default is reliably, with no fields, and not static.
#[derive(Clone, Copy, Debug, Default)]
pub struct Put {
    fields: Option<Fields>,
    best_effort: bool,
    is_static: bool,
}

impl Put {
    /// The default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the fields that relays and filters read.
    #[must_use]
    pub fn fields(self, fields: Fields) -> Self {
        Self { fields: Some(fields), ..self }
    }

    /// For a state that the next will soon replace. Arriving on a tag and leaving it stay reliable.
    #[must_use]
    pub fn best_effort(self) -> Self {
        Self { best_effort: true, ..self }
    }

    /// The entity outlives this host: the oldest member of its tag then manages it.
    #[must_use]
    pub fn static_object(self) -> Self {
        Self { is_static: true, ..self }
    }
}

#[derive(Default)]
pub(super) struct Managed {
    /// How many of this host's entities each tag has.
    counts: HashMap<Tag, usize>,
    /// Tags on which this host has become active since the last tick.
    pub(super) entered: Vec<Tag>,
    /// Entities to publish again at the next tick, each above some version.
    unannounced: Vec<(u64, u64)>,
    /// Records that the node has yet to take.
    unsent: Vec<Entity>,
    clock_us: u64,
}

impl Store {
    /// Publishes `entity`'s state on `tag` reliably, and retains it. This host becomes its manager,
    /// and watches the tag while the entity is there. If the entity was on another tag, it leaves it.
    pub fn put(&mut self, entity: u64, tag: impl Into<Tag>, body: &[u8]) -> Result<(), Error> {
        self.put_with(entity, tag, body, Put::new())
    }

    /// [`put`](Self::put), with options. After an error the entity is as it was.
    pub fn put_with(
        &mut self,
        entity: u64,
        tag: impl Into<Tag>,
        body: &[u8],
        how: Put,
    ) -> Result<(), Error> {
        if body.len() > MAX_BODY_BYTES {
            return Err(Error::TooLarge(body.len()));
        }
        let (tag, Put { fields, best_effort, is_static }) = (tag.into(), how);
        let version = self.next_version(entity);
        let header = Header { fields, is_static, ..Header::new(entity, version, self.id) };
        let state = Entity::new(tag, header, body);
        let was = self.get(entity).map(|old| (old.tag, old.header.manager, old.header.is_static));
        let reliable = !best_effort || was != Some((tag, self.id, is_static));
        self.link.publish(tag, state.record(), reliable)?;
        self.insert(state);
        if let Some((old_tag, ..)) = was.filter(|(old_tag, ..)| *old_tag != tag) {
            // Just below the new state, so that a watcher of both tags ends up with that.
            let left = Header { change: Change::Left, ..Header::new(entity, version - 1, self.id) };
            self.managed.unsent.push(Entity::new(old_tag, left, &[]));
            self.send_notices();
        }
        Ok(())
    }

    /// Deletes an entity that this host manages.
    pub fn delete(&mut self, entity: u64) -> Result<(), Error> {
        let tag = self.own(entity)?.tag;
        let version = self.next_version(entity);
        let header = Header { change: Change::Deleted, ..Header::new(entity, version, self.id) };
        self.link.publish(tag, Entity::new(tag, header, &[]).record(), true)?;
        self.take(entity);
        self.table.bury(entity, version);
        Ok(())
    }

    /// Makes `to` the manager of an entity that this host manages. It need not watch the tag.
    pub fn hand_over(&mut self, entity: u64, to: NodeId) -> Result<(), Error> {
        let old = self.own(entity)?.clone();
        if to == self.id {
            return Ok(());
        }
        if !self.link.subscribers(STORES).contains(&to) {
            return Err(Error::NoStore(to));
        }
        let header = Header { version: self.next_version(entity), manager: to, ..old.header };
        let state = Entity::new(old.tag, header, old.body());
        self.link.publish(inbox(to), &Message::Offer(state.clone()).to_bytes(), true)?;
        self.insert(state.clone());
        // If it came since the last tick, no subscription will begin or end to clear it away.
        if !self.watched.contains(state.tag) {
            self.remove(entity, Removal::Unwatched);
        }
        self.managed.unsent.push(state);
        self.send_notices();
        Ok(())
    }

    /// Puts an entity in the table, and keeps this host active wherever it manages something.
    pub(super) fn insert(&mut self, entity: Entity) {
        self.count(&entity, 1);
        if let Some(old) = self.table.insert(entity) {
            self.count(&old, -1);
        }
    }

    pub(super) fn take(&mut self, entity: u64) -> Option<Entity> {
        self.table.remove(entity).inspect(|old| self.count(old, -1))
    }

    /// Follows up on an entity that now names this host as its manager.
    pub(super) fn adopt(&mut self, entity: u64) {
        self.events.push_back(Event::Adopted(entity));
        self.outrank(entity, 0);
    }

    /// Has one of this host's entities published again, at a version above `version`.
    pub(super) fn outrank(&mut self, entity: u64, version: u64) {
        self.managed.unannounced.push((entity, version));
    }

    pub(super) fn republish(&mut self) {
        for (entity, above) in mem::take(&mut self.managed.unannounced) {
            let Ok(old) = self.own(entity).cloned() else { continue };
            let version = self.next_version(entity).max(above.saturating_add(1));
            let header = Header { version, ..old.header };
            let state = Entity::new(old.tag, header, old.body());
            self.insert(state.clone());
            self.managed.unsent.push(state);
        }
        self.send_notices();
    }

    /// Repeats this host's entities on `tags`, now that every host knows it to be active there. A
    /// host that joined meanwhile may have neither heard them nor known whom to ask.
    pub(super) fn announce(&mut self, tags: &TagSet) {
        let own = self.table.within(tags).filter(|entity| entity.header.manager == self.id);
        self.managed.unsent.extend(own.cloned());
        self.send_notices();
    }

    /// Drops or adopts the entities whose managers are not `present`.
    pub(super) fn settle_orphans(&mut self, present: &HashSet<NodeId>) {
        let orphans = self.entities().filter(|entity| !present.contains(&entity.header.manager));
        let orphans: Vec<_> = orphans.cloned().collect();
        let stores = if orphans.is_empty() { Vec::new() } else { self.stores_by_age() };
        for orphan in orphans {
            let entity = orphan.header.entity;
            if !orphan.header.is_static {
                self.remove(entity, Removal::ManagerGone);
                continue;
            }
            let members = self.link.subscribers(orphan.tag);
            let oldest = stores.iter().find(|&store| *store == self.id || members.contains(store));
            if oldest == Some(&self.id) {
                let header = Header { manager: self.id, ..orphan.header };
                self.insert(Entity::new(orphan.tag, header, orphan.body()));
                self.adopt(entity);
            }
        }
    }

    /// Sends the records that follow from a change already made. What the node cannot take now
    /// waits for the next tick, since dropping it would leave a ghost.
    fn send_notices(&mut self) {
        let send = |notice: &&Entity| self.link.publish(notice.tag, notice.record(), true).is_ok();
        let sent = self.managed.unsent.iter().take_while(send).count();
        self.managed.unsent.drain(..sent);
    }

    fn own(&self, entity: u64) -> Result<&Entity, Error> {
        let own = self.get(entity).filter(|known| known.header.manager == self.id);
        own.ok_or(Error::NotManager(entity))
    }

    /// The wall clock only orders a restarted manager after its last run. If it steps back, the
    /// versions already heard still keep the order.
    fn next_version(&mut self, entity: u64) -> u64 {
        let clock_us = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64);
        // Two up, to leave room for the notice that it left its last tag.
        self.managed.clock_us = clock_us.max(self.managed.clock_us + 2);
        self.managed.clock_us.max(self.table.version(entity).unwrap_or(0).saturating_add(2))
    }

    fn count(&mut self, entity: &Entity, by: isize) {
        if entity.header.manager != self.id {
            return;
        }
        let (tag, marker) = (entity.tag, managers(entity.tag));
        let count = self.managed.counts.entry(tag).or_default();
        *count = count.saturating_add_signed(by);
        if *count == 0 {
            self.managed.counts.remove(&tag);
            self.watched.release(tag..=tag);
            self.presence.release(marker..=marker);
        } else if (*count, by) == (1, 1) {
            self.managed.entered.push(tag);
            self.watched.hold(tag..=tag);
            self.presence.hold(marker..=marker);
        }
    }
}
