//! The header of an update that is keyed by entity.
//!
//! Little-endian: the byte 0xF9, the format's version, the change, flags, then entity, version and
//! manager as 64 bits each. Flag 1 marks a static object. Flag 2 says that [`Fields`] follow, in
//! the order of their declaration. The rest is the application's.

use bytes::{Buf, BufMut};
use gak::NodeId;

/// The first byte occurs in no UTF-8 text, so a line of text is never taken for a record.
const MAGIC: [u8; 2] = [0xF9, 1];
const STATIC: u8 = 1;
const HAS_FIELDS: u8 = 2;

/// What a record says about its entity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// It is on this tag, and the body is its whole state.
    State = 0,
    /// It has moved from this tag to another.
    Left = 1,
    /// It no longer exists.
    Deleted = 2,
}

/// What relays and filters may know of an entity without reading its state.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Fields {
    /// When the position held, on the publisher's clock.
    pub time_us: u64,
    /// Metres, in any Cartesian frame.
    pub position: [f64; 3],
    /// Metres a second.
    pub velocity: [f32; 3],
    /// The application's kind of entity.
    pub kind: u32,
    /// The side that it is on.
    pub force: u8,
    /// Higher is shed later under congestion.
    pub priority: u8,
}

/// The start of a record: an update that names its entity.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Header {
    /// Unique in the cluster.
    pub entity: u64,
    /// Of two records of one entity, the later has the greater version.
    pub version: u64,
    /// The host that answers for the entity.
    pub manager: NodeId,
    /// What has happened to it.
    pub change: Change,
    /// Whether it outlives its manager.
    pub is_static: bool,
    /// Its motion and kind, if the publisher gave them.
    pub fields: Option<Fields>,
}

impl Header {
    pub(super) const MAX_BYTES: usize = 4 + 3 * 8 + Fields::BYTES;

    /// The header of a state, with no fields.
    pub fn new(entity: u64, version: u64, manager: NodeId) -> Self {
        Self { entity, version, manager, change: Change::State, is_static: false, fields: None }
    }

    /// Splits a record into header and body, or gives `None` for any other payload.
    pub fn parse(payload: &[u8]) -> Option<(Self, &[u8])> {
        let mut rest = payload.strip_prefix(&MAGIC)?;
        let change = match rest.try_get_u8().ok()? {
            0 => Change::State,
            1 => Change::Left,
            2 => Change::Deleted,
            _ => return None,
        };
        let flags = rest.try_get_u8().ok()?;
        let mut word = || rest.try_get_u64_le().ok();
        let (entity, version, manager) = (word()?, word()?, NodeId(word()?));
        let fields = if flags & HAS_FIELDS == 0 { None } else { Some(Fields::parse(&mut rest)?) };
        let is_static = flags & STATIC != 0;
        Some((Self { entity, version, manager, change, is_static, fields }, rest))
    }

    /// Appends the header to `record`. The body goes after it.
    pub fn write(&self, record: &mut Vec<u8>) {
        let flags = (u8::from(self.is_static) * STATIC) | self.fields.map_or(0, |_| HAS_FIELDS);
        record.put_slice(&MAGIC);
        record.put_slice(&[self.change as u8, flags]);
        for word in [self.entity, self.version, self.manager.0] {
            record.put_u64_le(word);
        }
        if let Some(fields) = &self.fields {
            record.put_u64_le(fields.time_us);
            fields.position.iter().for_each(|&metres| record.put_f64_le(metres));
            fields.velocity.iter().for_each(|&speed| record.put_f32_le(speed));
            record.put_u32_le(fields.kind);
            record.put_slice(&[fields.force, fields.priority]);
        }
    }
}

impl Fields {
    const BYTES: usize = 8 + 3 * 8 + 3 * 4 + 4 + 2;

    fn parse(rest: &mut &[u8]) -> Option<Self> {
        let mut bytes = rest.split_off(..Self::BYTES)?;
        Some(Self {
            time_us: bytes.get_u64_le(),
            position: [(); 3].map(|()| bytes.get_f64_le()),
            velocity: [(); 3].map(|()| bytes.get_f32_le()),
            kind: bytes.get_u32_le(),
            force: bytes.get_u8(),
            priority: bytes.get_u8(),
        })
    }
}
