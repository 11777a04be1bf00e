//! The latest state of each entity.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use gak::{Tag, TagSet};
use gak_interest::retained::{Change, Header};

use crate::wire::Message;

/// One record of an entity. Clones share it.
#[derive(Clone, Debug)]
pub struct Entity(Arc<Record>);

#[derive(Debug)]
struct Record {
    message: Message,
    header: Header,
    body_bytes: usize,
    source: u64,
}

impl Entity {
    /// Gives `None` for a plain payload. `source` is the peer that it came from.
    pub(crate) fn parse(message: &Message, source: u64) -> Option<Self> {
        let (header, body) = Header::parse(&message.payload)?;
        let record = Record { message: message.clone(), header, body_bytes: body.len(), source };
        Some(Self(Arc::new(record)))
    }

    /// The tag that this record was published on.
    pub fn tag(&self) -> Tag {
        self.0.message.tag
    }

    /// Its number, version, motion and kind.
    pub fn header(&self) -> &Header {
        &self.0.header
    }

    /// The application's part of the record.
    pub fn body(&self) -> &[u8] {
        let payload = &self.0.message.payload;
        &payload[payload.len() - self.0.body_bytes..]
    }

    /// Where dead reckoning puts it at a time on its publisher's clock.
    pub fn position_at(&self, time_us: u64) -> Option<[f64; 3]> {
        let fields = self.header().fields?;
        let seconds = time_us.wrapping_sub(fields.time_us).cast_signed() as f64 / 1e6;
        Some([0, 1, 2].map(|i| fields.position[i] + f64::from(fields.velocity[i]) * seconds))
    }

    pub(crate) fn id(&self) -> u64 {
        self.0.header.entity
    }

    pub(crate) fn message(&self) -> &Message {
        &self.0.message
    }

    pub(crate) fn source(&self) -> u64 {
        self.0.source
    }

    pub(crate) fn is_state(&self) -> bool {
        self.0.header.change == Change::State
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The record which says that this one no longer holds.
    pub(crate) fn ending(&self, change: Change) -> Self {
        let mut header = self.0.header;
        (header.change, header.fields) = (change, None);
        let mut payload = Vec::new();
        header.write(&mut payload);
        let message = Message { payload: payload.into(), ..self.0.message };
        Self(Arc::new(Record { message, header, body_bytes: 0, source: self.0.source }))
    }
}

/// The entities in view. Records reach it in order, so the last one stands.
#[derive(Debug, Default)]
pub struct Picture {
    entities: HashMap<u64, Entity>,
    by_tag: BTreeSet<(Tag, u64)>,
    bytes: usize,
}

impl Picture {
    /// The latest state of an entity.
    pub fn get(&self, entity: u64) -> Option<&Entity> {
        self.entities.get(&entity)
    }

    /// Every entity, in no order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Entity> {
        self.entities.values()
    }

    /// How many entities there are.
    pub fn len(&self) -> usize {
        self.entities.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.entities.is_empty()
    }

    /// The memory that the records hold, roughly.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes + self.len() * size_of::<Record>()
    }

    /// Takes in a state or an ending, and returns the state before.
    pub(crate) fn apply(&mut self, record: &Entity) -> Option<Entity> {
        let (id, tag) = (record.id(), record.is_state().then(|| record.tag()));
        let before = if record.is_state() {
            self.bytes += record.message().payload.len();
            self.entities.insert(id, record.clone())
        } else {
            self.entities.remove(&id)
        };
        self.bytes -= before.as_ref().map_or(0, |before| before.message().payload.len());
        let old_tag = before.as_ref().map(Entity::tag);
        if old_tag != tag {
            if let Some(old_tag) = old_tag {
                self.by_tag.remove(&(old_tag, id));
            }
            self.by_tag.extend(tag.map(|tag| (tag, id)));
        }
        before
    }

    pub(crate) fn within<'a>(&'a self, tags: &'a TagSet) -> impl Iterator<Item = &'a Entity> {
        tags.ranges()
            .flat_map(|range| self.by_tag.range((*range.start(), 0)..=(*range.end(), u64::MAX)))
            .map(|(_, id)| &self.entities[id])
    }

    /// Endings for the entities from `source` that are not in its census.
    pub(crate) fn absent(&self, source: u64, census: &[u64]) -> Vec<Entity> {
        let present: HashSet<_> = census.iter().collect();
        let absent = self.iter().filter(|e| e.source() == source && !present.contains(&e.id()));
        absent.map(|entity| entity.ending(Change::Left)).collect()
    }
}
