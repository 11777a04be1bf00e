//! The entities that a store knows, by id and by tag.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;

use foldhash::HashMap;
use gak::{Tag, TagSet};

use super::Header;

/// An entity's last known state. Cloning it does not copy the bytes.
#[derive(Clone, Debug, PartialEq)]
pub struct Entity {
    /// The tag that it is on.
    pub tag: Tag,
    /// Its id, version and manager.
    pub header: Header,
    record: Arc<[u8]>,
    body_at: usize,
}

impl Entity {
    /// The bytes that its manager put.
    pub fn body(&self) -> &[u8] {
        &self.record[self.body_at..]
    }

    /// The header and body, as published.
    pub fn record(&self) -> &[u8] {
        &self.record
    }

    pub(super) fn new(tag: Tag, header: Header, body: &[u8]) -> Self {
        let mut record = Vec::with_capacity(Header::MAX_BYTES + body.len());
        header.write(&mut record);
        let body_at = record.len();
        record.extend_from_slice(body);
        Self { tag, header, record: record.into(), body_at }
    }

    pub(super) fn parse(tag: Tag, record: &[u8]) -> Option<Self> {
        let (header, body) = Header::parse(record)?;
        Some(Self { tag, header, record: record.into(), body_at: record.len() - body.len() })
    }
}

#[derive(Default)]
pub(super) struct Table {
    entities: HashMap<u64, Entity>,
    by_tag: BTreeSet<(Tag, u64)>,
    /// The versions at which entities went, so that a state still in flight cannot bring one back.
    /// The newer generation is first.
    graves: [HashMap<u64, u64>; 2],
}

impl Table {
    pub(super) fn get(&self, entity: u64) -> Option<&Entity> {
        self.entities.get(&entity)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Entity> {
        self.entities.values()
    }

    pub(super) fn within<'a>(&'a self, tags: &'a TagSet) -> impl Iterator<Item = &'a Entity> {
        let keys = tags.ranges().flat_map(|range| {
            self.by_tag.range((*range.start(), u64::MIN)..=(*range.end(), u64::MAX))
        });
        keys.map(|(_, entity)| &self.entities[entity])
    }

    /// The latest version heard of, whether or not the entity is still here.
    pub(super) fn version(&self, entity: u64) -> Option<u64> {
        let buried = || self.graves.iter().find_map(|graves| graves.get(&entity).copied());
        self.get(entity).map(|known| known.header.version).or_else(buried)
    }

    pub(super) fn insert(&mut self, entity: Entity) -> Option<Entity> {
        let (id, tag) = (entity.header.entity, entity.tag);
        let old = self.entities.insert(id, entity);
        if old.as_ref().is_none_or(|old| old.tag != tag && self.by_tag.remove(&(old.tag, id))) {
            self.by_tag.insert((tag, id));
        }
        old
    }

    pub(super) fn remove(&mut self, entity: u64) -> Option<Entity> {
        let old = self.entities.remove(&entity)?;
        self.by_tag.remove(&(old.tag, entity));
        Some(old)
    }

    pub(super) fn bury(&mut self, entity: u64, version: u64) {
        self.graves[0].insert(entity, version);
    }

    /// Forgets the graves dug before the previous call.
    pub(super) fn age(&mut self) {
        self.graves[1] = mem::take(&mut self.graves[0]);
    }
}
