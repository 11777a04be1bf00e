//! Finding the PDUs in a datagram, and the few fields that route them (IEEE 1278.1).
//!
//! Those fields lie at the same offsets in versions 5, 6 and 7. Nothing else is parsed, so nothing
//! else about a PDU can stop it from passing.

use gak_interest::Point;

const HEADER_BYTES: usize = 12;
/// Version 7 starts each PDU of a bundle on a multiple of this.
const ALIGNMENT: usize = 8;
/// In version 7's status byte: the next PDU is an Attribute PDU that extends this one.
const COUPLED_EXTENSION: u8 = 0x08;
/// In an entity's appearance: it has left the exercise.
const DEACTIVATED: u32 = 1 << 23;

const ENTITY_STATE: u8 = 1;
const FIRE: u8 = 2;
const DETONATION: u8 = 3;
const TRANSMITTER: u8 = 25;
const SIGNAL: u8 = 26;
const RECEIVER: u8 = 27;
const ENTITY_STATE_UPDATE: u8 = 67;
const ATTRIBUTE: u8 = 72;

/// An exercise, site, application and entity number, packed in that order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct EntityId(pub(super) u64);

impl EntityId {
    pub(super) fn exercise(self) -> u8 {
        (self.0 >> 48) as u8
    }

    /// The site and application.
    pub(super) fn simulation(self) -> u32 {
        (self.0 >> 16) as u32
    }
}

/// A radio: the entity that carries it, and its number there.
pub(super) type RadioId = (EntityId, u16);

/// What a PDU is about, as far as routing goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Subject {
    Entity {
        id: EntityId,
        at: Point,
        speed_m_s: f64,
        active: bool,
    },
    /// A Fire or a Detonation.
    Effect {
        at: Point,
        target: Option<EntityId>,
    },
    Transmitter {
        radio: RadioId,
        frequency_hz: u64,
        bandwidth_hz: u64,
    },
    /// A Signal or a Receiver, which name their radio and not its net.
    Radio(RadioId),
    /// Any other type, and any PDU too short or too strange to place.
    Other,
}

/// One whole PDU, with the Attribute PDU that is coupled to it, if any.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Pdu<'a>(&'a [u8]);

impl<'a> Pdu<'a> {
    /// The PDU at the start of `bytes`, if it is whole.
    pub(super) fn first(bytes: &'a [u8]) -> Option<Self> {
        let mut end = length(bytes)?;
        let mut last = bytes;
        while last[0] == 7 && last[10] & COUPLED_EXTENSION != 0 {
            let start = end + padding(&bytes[end..], end);
            last = &bytes[start..];
            match length(last) {
                Some(length) if last[2] == ATTRIBUTE => end = start + length,
                _ => break,
            }
        }
        Some(Self(&bytes[..end]))
    }

    pub(super) fn bytes(self) -> &'a [u8] {
        self.0
    }

    pub(super) fn version(self) -> u8 {
        self.0[0]
    }

    pub(super) fn exercise(self) -> u8 {
        self.0[1]
    }

    /// The entity or simulation that issued it, for the standard types, which all start with one.
    pub(super) fn issuer(self) -> Option<EntityId> {
        self.entity(12).filter(|_| (ENTITY_STATE..=ATTRIBUTE).contains(&self.0[2]))
    }

    pub(super) fn subject(self) -> Subject {
        self.read_subject().unwrap_or(Subject::Other)
    }

    fn read_subject(self) -> Option<Subject> {
        let entity = |velocity: usize, location: usize, appearance: usize| {
            let part = |axis: usize| self.field(velocity + 4 * axis).map(f32::from_be_bytes);
            let velocity = Point([part(0)?, part(1)?, part(2)?].map(f64::from));
            // `max` turns a speed that is not a number into zero.
            let speed_m_s = velocity.distance(Point::default()).max(0.0);
            let active = u32::from_be_bytes(self.field(appearance)?) & DEACTIVATED == 0;
            Some(Subject::Entity {
                id: self.entity(12)?,
                at: self.point(location)?,
                speed_m_s,
                active,
            })
        };
        let effect = |location: usize| {
            let target = self.entity(18).filter(|_| self.field(18) != Some([0; 6]));
            Some(Subject::Effect { at: self.point(location)?, target })
        };
        let radio = || Some((self.entity(12)?, u16::from_be_bytes(self.field(18)?)));
        match (self.version(), self.0[2]) {
            (..5 | 8.., _) => None,
            (_, ENTITY_STATE) => entity(36, 48, 84),
            (_, ENTITY_STATE_UPDATE) => entity(20, 32, 68),
            (_, FIRE) => effect(40),
            (_, DETONATION) => effect(48),
            (_, TRANSMITTER) => Some(Subject::Transmitter {
                radio: radio()?,
                frequency_hz: u64::from_be_bytes(self.field(72)?),
                bandwidth_hz: f32::from_be_bytes(self.field(80)?) as u64,
            }),
            (_, SIGNAL | RECEIVER) => radio().map(Subject::Radio),
            _ => None,
        }
    }

    /// A field of the first PDU, never of one that is coupled to it.
    fn field<const N: usize>(self, at: usize) -> Option<[u8; N]> {
        self.0.get(..length_field(self.0)?)?.get(at..)?.first_chunk().copied()
    }

    fn entity(self, at: usize) -> Option<EntityId> {
        let [a, b, c, d, e, f] = self.field(at)?;
        Some(EntityId(u64::from_be_bytes([0, self.exercise(), a, b, c, d, e, f])))
    }

    fn point(self, at: usize) -> Option<Point> {
        let part = |axis: usize| self.field(at + 8 * axis).map(f64::from_be_bytes);
        Some(Point([part(0)?, part(1)?, part(2)?])).filter(|point| point.is_finite())
    }
}

/// Gives each whole PDU of a datagram to `each`, and counts the bytes that were in none.
pub(super) fn split<'a>(datagram: &'a [u8], mut each: impl FnMut(Pdu<'a>)) -> Remains {
    let (mut remains, mut rest) = (Remains::default(), datagram);
    while !rest.is_empty() {
        let taken = if let Some(pdu) = Pdu::first(rest) {
            each(pdu);
            let padding = padding(&rest[pdu.0.len()..], pdu.0.len());
            remains.padding_bytes += padding;
            pdu.0.len() + padding
        } else {
            let broken = next_whole(rest);
            remains.broken_bytes += broken;
            broken
        };
        rest = &rest[taken..];
    }
    remains
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Remains {
    pub(super) padding_bytes: usize,
    pub(super) broken_bytes: usize,
}

fn length_field(bytes: &[u8]) -> Option<usize> {
    let header: &[u8; HEADER_BYTES] = bytes.first_chunk()?;
    Some(u16::from_be_bytes([header[8], header[9]]).into())
}

/// The length of the PDU at the start of `bytes`, if it is whole. One of an unknown version is
/// believed only if it fills the datagram exactly.
fn length(bytes: &[u8]) -> Option<usize> {
    let length = length_field(bytes).filter(|n| (HEADER_BYTES..=bytes.len()).contains(n))?;
    (matches!(bytes[0], 1..=7) || length == bytes.len()).then_some(length)
}

/// How much of `rest`, which follows a PDU of `after` bytes, is padding: any zeros, or whatever
/// lies before an aligned PDU.
fn padding(rest: &[u8], after: usize) -> usize {
    let zeros = rest.iter().take_while(|&&byte| byte == 0).count();
    let to_boundary = after.next_multiple_of(ALIGNMENT) - after;
    let starts_at = |at: usize| rest.get(at..).and_then(length).is_some();
    if !starts_at(zeros) && starts_at(to_boundary) { to_boundary } else { zeros }
}

/// Where whole PDUs start again, after a header whose length is too small to step over: the longest
/// chain of PDUs, of its version and exercise, that ends with the datagram. A PDU that claims more
/// than there is was cut short, so nothing follows it.
fn next_whole(rest: &[u8]) -> usize {
    let mut start = rest.len();
    if length_field(rest).is_some_and(|length| length < HEADER_BYTES) {
        for at in (HEADER_BYTES..rest.len()).rev() {
            let adjoins = |length: usize| (at + length..at + length + ALIGNMENT).contains(&start);
            if rest[at..].starts_with(&rest[..2]) && length(&rest[at..]).is_some_and(adjoins) {
                start = at;
            }
        }
    }
    start
}
