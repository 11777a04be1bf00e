//! What one store sends to another's inbox tag.
//!
//! Little-endian: the byte 0xFA, the format's version and the kind. A question then has its id, a
//! counted list of hosts, and ranges of tags to the end. An answer has the id, whether it is the
//! last part, and entities to the end. An offer has one entity. An entity is its tag, its record's
//! length and the record.

use bytes::{Buf, BufMut};
use gak::{NodeId, Tag, TagSet};

use super::Entity;

const MAGIC: [u8; 2] = [0xFA, 1];

#[derive(Debug, PartialEq)]
pub(super) enum Message {
    Question(Question),
    Answer {
        fetch: u64,
        last: bool,
        entities: Vec<Entity>,
    },
    /// The receiver is to manage this entity from now on.
    Offer(Entity),
}

/// What is on these tags?
#[derive(Debug, PartialEq)]
pub(super) struct Question {
    pub(super) fetch: u64,
    /// Managers that answer for themselves, so that nobody need relay their entities.
    pub(super) asked: Vec<NodeId>,
    pub(super) tags: TagSet,
}

impl Message {
    pub(super) fn parse(payload: &[u8]) -> Option<Self> {
        let rest = &mut payload.strip_prefix(&MAGIC)?;
        let word = |rest: &mut &[u8]| rest.try_get_u64_le().ok();
        match rest.try_get_u8().ok()? {
            0 => {
                let (fetch, hosts) = (word(rest)?, rest.try_get_u32_le().ok()?);
                let asked = (0..hosts).map(|_| word(rest).map(NodeId)).collect::<Option<_>>()?;
                let tags = to_the_end(rest, |rest| Some(Tag(word(rest)?)..=Tag(word(rest)?)))?;
                Some(Self::Question(Question { fetch, asked, tags }))
            }
            1 => {
                let (fetch, last) = (word(rest)?, rest.try_get_u8().ok()? != 0);
                Some(Self::Answer { fetch, last, entities: to_the_end(rest, parse_entity)? })
            }
            2 => parse_entity(rest).map(Self::Offer),
            _ => None,
        }
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        match self {
            Self::Question(Question { fetch, asked, tags }) => {
                bytes.put_u8(0);
                bytes.put_u64_le(*fetch);
                bytes.put_u32_le(asked.len() as u32);
                asked.iter().for_each(|host| bytes.put_u64_le(host.0));
                for range in tags.ranges() {
                    bytes.put_u64_le(range.start().0);
                    bytes.put_u64_le(range.end().0);
                }
            }
            Self::Answer { fetch, last, entities } => {
                bytes.put_u8(1);
                bytes.put_u64_le(*fetch);
                bytes.put_u8((*last).into());
                entities.iter().for_each(|entity| write_entity(entity, &mut bytes));
            }
            Self::Offer(entity) => {
                bytes.put_u8(2);
                write_entity(entity, &mut bytes);
            }
        }
        bytes
    }
}

fn to_the_end<T, All: FromIterator<T>>(
    rest: &mut &[u8],
    item: impl Fn(&mut &[u8]) -> Option<T>,
) -> Option<All> {
    std::iter::from_fn(|| (!rest.is_empty()).then(|| item(rest))).collect()
}

fn parse_entity(rest: &mut &[u8]) -> Option<Entity> {
    let (tag, length) = (rest.try_get_u64_le().ok()?, rest.try_get_u32_le().ok()?);
    Entity::parse(Tag(tag), rest.split_off(..length as usize)?)
}

fn write_entity(entity: &Entity, bytes: &mut Vec<u8>) {
    bytes.put_u64_le(entity.tag.0);
    bytes.put_u32_le(entity.record().len() as u32);
    bytes.put_slice(entity.record());
}
