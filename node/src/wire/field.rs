//! How each type of value is written in a control frame.

use std::net::SocketAddr;

use gak::{ChannelId, Epoch, HostId, HostSet, NodeId, Tag, TagSet};
use gak_channels::Address;
use gak_channels::codec::{Malformed, Reader, Writer};
use gak_channels::repair::{Ack, Offer};

/// The longest name, in bytes.
const MAX_TEXT: usize = 255;
/// Host numbers in a map stay below this, which bounds the size of a host set.
const MAX_HOST: u16 = 4096;

pub(crate) trait Field: Sized {
    fn write(&self, out: &mut Vec<u8>);
    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed>;

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.write(&mut bytes);
        bytes
    }
}

/// Writes a struct as its fields, in the order given.
macro_rules! fields {
    ($name:ty { $($field:ident),+ }) => {
        impl $crate::wire::Field for $name {
            fn write(&self, out: &mut Vec<u8>) {
                $(self.$field.write(out);)+
            }

            fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
                Ok(Self { $($field: $crate::wire::Field::read(reader)?),+ })
            }
        }
    };
}
pub(super) use fields;

/// Writes a type through a pair of conversions to and from another.
macro_rules! via {
    ($($name:ty: $other:ty, $to:expr, $from:expr;)+) => {$(
        impl Field for $name {
            fn write(&self, out: &mut Vec<u8>) {
                let to: fn(&Self) -> $other = $to;
                to(self).write(out);
            }

            fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
                let from: fn($other) -> Option<Self> = $from;
                from(Field::read(reader)?).ok_or(Malformed)
            }
        }
    )+};
}

via! {
    bool: u64, |b| (*b).into(), |n| (n <= 1).then_some(n == 1);
    u16: u64, |n| (*n).into(), |n| n.try_into().ok();
    u32: u64, |n| (*n).into(), |n| n.try_into().ok();
    Epoch: u64, |epoch| epoch.0, |n| Some(Epoch(n));
    ChannelId: u16, |channel| channel.0, |n| Some(ChannelId(n));
    Address: Box<[u8]>, |address| address.as_bytes().into(), |bytes| Address::new(&bytes);
    String: Box<[u8]>, |text| text.as_bytes().into(),
        |bytes| String::from_utf8(bytes.into()).ok().filter(|text| text.len() <= MAX_TEXT);
    SocketAddr: String, ToString::to_string, |text| text.parse().ok();
    HostSet: Vec<u16>, |hosts| hosts.iter().map(|host| host.0).collect(),
        |hosts| hosts.into_iter().map(|host| (host < MAX_HOST).then_some(HostId(host))).collect();
}

fields!(Offer { floor, updates, last });
fields!(Ack { through, window, missing });

impl Field for u64 {
    fn write(&self, out: &mut Vec<u8>) {
        out.varint(*self);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        reader.varint()
    }
}

impl Field for NodeId {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0.to_le_bytes());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        reader.u64().map(Self)
    }
}

impl Field for Box<[u8]> {
    fn write(&self, out: &mut Vec<u8>) {
        out.bytes(self);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        reader.bytes().map(Self::from)
    }
}

impl<A: Field, B: Field> Field for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok((A::read(reader)?, B::read(reader)?))
    }
}

impl<T: Field> Field for Option<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.is_some().write(out);
        self.iter().for_each(|value| value.write(out));
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        bool::read(reader)?.then(|| T::read(reader)).transpose()
    }
}

/// Every item takes a byte at least, so a false count runs out of input before it runs out of memory.
impl<T: Field> Field for Vec<T> {
    fn write(&self, out: &mut Vec<u8>) {
        out.varint(self.len() as u64);
        self.iter().for_each(|item| item.write(out));
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        (0..u64::read(reader)?).map(|_| T::read(reader)).collect()
    }
}

/// Pairs in ascending order of tag. Each tag is written as its distance from the one before, which
/// for neighbouring cells is a byte.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ByTag<T>(pub(crate) Vec<(Tag, T)>);

impl<T: Field> Field for ByTag<T> {
    fn write(&self, out: &mut Vec<u8>) {
        out.varint(self.0.len() as u64);
        let mut before = 0;
        for (tag, value) in &self.0 {
            out.varint(tag.0 - std::mem::replace(&mut before, tag.0));
            value.write(out);
        }
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let mut tag = 0_u64;
        let pairs = (0..u64::read(reader)?).map(|_| {
            tag = tag.checked_add(u64::read(reader)?).ok_or(Malformed)?;
            Ok((Tag(tag), T::read(reader)?))
        });
        pairs.collect::<Result<_, _>>().map(Self)
    }
}

via! {
    TagSet: ByTag<u64>,
        |tags| ByTag(tags.ranges().map(|r| (*r.start(), r.end().0 - r.start().0)).collect()),
        |ranges| ranges.0.into_iter().map(|(t, more)| Some(t..=Tag(t.0.checked_add(more)?))).collect();
}
