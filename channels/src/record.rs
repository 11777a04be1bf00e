//! Updates inside a data frame. docs/protocol.md has the layout.

use std::ops::Range;

use gak::Tag;

use crate::codec::{Malformed, Reader, Writer, varint_len};
use crate::frame::ShortId;

/// The longest update, in bytes.
pub const MAX_PAYLOAD: usize = 16 << 20;

const NUMBERED: u8 = 1;
const LISTED: u8 = 2;
const FOLLOWS: u8 = 3;
const FRAGMENT: u8 = 4;

/// An update, or one fragment of a large one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// The update's tag.
    pub tag: Tag,
    /// Which part this is, if it is only a part.
    pub fragment: Option<Fragment>,
    /// The bytes.
    pub payload: &'a [u8],
}

/// Where a fragment belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    /// Tells a sender's large updates apart.
    pub update: u32,
    /// The length of the whole.
    pub total: u32,
    /// Where in the whole this part starts.
    pub offset: u32,
}

/// One receiver of a reliable record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Addressee {
    /// The receiver.
    pub host: ShortId,
    /// The last record addressed to it before this one, or zero. It shows the receiver its gaps.
    pub previous: u64,
}

impl Addressee {
    /// The most bytes that one takes.
    pub const MAX_LEN: usize = 14;
    /// The most in one record.
    pub const MAX_COUNT: usize = u8::MAX as usize;

    /// The bytes that this one takes in record `sequence`.
    #[inline]
    pub fn len_in(&self, sequence: u64) -> usize {
        4 + varint_len(sequence - self.previous)
    }
}

/// What a sender puts on a record, so that it is delivered once.
#[derive(Clone, Copy, Debug)]
pub enum Stamp<'a> {
    /// Best effort, and no host can get a second copy.
    None,
    /// Best effort. Every copy has this number, so that a host that gets two drops one.
    Numbered(u32),
    /// Reliable: its sequence number, and the hosts that this copy is for.
    Listed(u64, &'a [Addressee]),
    /// Reliable, and the next for the same hosts as the frame's last reliable record: this much
    /// later in sequence.
    Follows(u64),
}

impl Stamp<'_> {
    /// The bytes of a [`Listed`](Self::Listed) stamp before its addressees.
    pub const LIST_LEN: usize = 9;
}

/// What a stamp means to one receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// See [`Stamp::None`].
    None,
    /// See [`Stamp::Numbered`].
    Numbered(u32),
    /// A reliable record for this receiver.
    Reliable {
        /// Its place among all the sender's reliable records.
        sequence: u64,
        /// See [`Addressee::previous`].
        previous: u64,
    },
    /// A reliable record for other hosts.
    ForOthers,
}

impl Record<'_> {
    /// The bytes before the stamp: flags, length and tag.
    pub const HEAD_LEN: usize = 11;
    /// The bytes that a [`Fragment`] adds.
    pub const FRAGMENT_LEN: usize = 12;

    /// Whether this record completes an update.
    #[inline]
    pub fn is_last(&self) -> bool {
        self.fragment.is_none_or(|f| f.offset as usize + self.payload.len() == f.total as usize)
    }

    /// The bytes that [`write`](Self::write) appends.
    #[inline(always)]
    pub fn wire_len(&self, stamp: Stamp<'_>) -> usize {
        let stamp_len = match stamp {
            Stamp::None => 0,
            Stamp::Numbered(_) => 4,
            Stamp::Listed(sequence, hosts) => {
                Stamp::LIST_LEN + hosts.iter().map(|host| host.len_in(sequence)).sum::<usize>()
            }
            Stamp::Follows(step) => varint_len(step),
        };
        let fragment_len = self.fragment.map_or(0, |_| Self::FRAGMENT_LEN);
        Self::HEAD_LEN + stamp_len + fragment_len + self.payload.len()
    }

    /// Appends the record.
    #[inline(always)]
    pub fn write(&self, stamp: Stamp<'_>, out: &mut Vec<u8>) {
        let mut head = [0; Self::HEAD_LEN];
        head[0] = self.fragment.map_or(0, |_| FRAGMENT)
            | match stamp {
                Stamp::None => 0,
                Stamp::Numbered(_) => NUMBERED,
                Stamp::Listed(..) => LISTED,
                Stamp::Follows(_) => FOLLOWS,
            };
        head[1..3].copy_from_slice(&(self.payload.len() as u16).to_le_bytes());
        head[3..].copy_from_slice(&self.tag.0.to_le_bytes());
        out.extend_from_slice(&head);
        match stamp {
            Stamp::None => {}
            Stamp::Numbered(number) => out.extend_from_slice(&number.to_le_bytes()),
            Stamp::Listed(sequence, hosts) => {
                out.extend_from_slice(&sequence.to_le_bytes());
                out.push(hosts.len() as u8);
                for addressee in hosts {
                    out.extend_from_slice(&addressee.host.0.to_le_bytes());
                    out.varint(sequence - addressee.previous);
                }
            }
            Stamp::Follows(step) => out.varint(step),
        }
        if let Some(Fragment { update, total, offset }) = self.fragment {
            out.extend_from_slice([update, total, offset].map(u32::to_le_bytes).as_flattened());
        }
        out.extend_from_slice(self.payload);
    }
}

/// The two kinds of record that fill a burst's frames. Each is whole, with a head of fixed length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Simple {
    /// With no stamp.
    BestEffort,
    /// The very next in sequence after the frame's last reliable record, for the same hosts.
    Reliable,
}

impl Simple {
    /// The bytes before its payload.
    #[inline]
    pub fn head_len(self) -> usize {
        Record::HEAD_LEN + usize::from(self == Self::Reliable)
    }

    /// Writes a record of this kind. `out` must be [`head_len`](Self::head_len) longer than
    /// `payload`.
    #[inline(always)]
    pub fn write(self, tag: Tag, payload: &[u8], out: &mut [u8]) {
        let (head, body) = out.split_at_mut(self.head_len());
        head[1..3].copy_from_slice(&(payload.len() as u16).to_le_bytes());
        head[3..Record::HEAD_LEN].copy_from_slice(&tag.0.to_le_bytes());
        match self {
            Self::BestEffort => head[0] = 0,
            Self::Reliable => (head[0], head[Record::HEAD_LEN]) = (FOLLOWS, 1),
        }
        body.copy_from_slice(payload);
    }

    /// The tag of the record at `start`, and where its payload is. It must be known to be whole and
    /// of this kind.
    #[inline(always)]
    pub fn locate(self, bytes: &[u8], start: usize) -> (Tag, Range<usize>) {
        let [_, low, high, tag @ ..] =
            *bytes[start..].first_chunk::<{ Record::HEAD_LEN }>().expect("a whole record");
        let start = start + self.head_len();
        (Tag(u64::from_le_bytes(tag)), start..start + usize::from(u16::from_le_bytes([low, high])))
    }

    /// If `bytes` start with a record of this kind: its tag, its payload, and what comes after it.
    #[inline(always)]
    pub fn split(self, bytes: &[u8]) -> Option<(Tag, &[u8], &[u8])> {
        let ([flags, low, high, tag @ ..], rest) =
            bytes.split_first_chunk::<{ Record::HEAD_LEN }>()?;
        let rest = match (self, *flags, rest) {
            (Self::BestEffort, 0, rest) | (Self::Reliable, FOLLOWS, [1, rest @ ..]) => rest,
            _ => return None,
        };
        let (payload, rest) = rest.split_at_checked(u16::from_le_bytes([*low, *high]).into())?;
        Some((Tag(u64::from_le_bytes(*tag)), payload, rest))
    }
}

/// Reads the body of a data frame, as one receiver sees it.
#[derive(Debug)]
pub struct Records<'a> {
    reader: Reader<'a>,
    receiver: ShortId,
    last_reliable: Order,
}

impl<'a> Records<'a> {
    /// Starts on `body`.
    #[inline]
    pub fn new(body: &'a [u8], receiver: ShortId) -> Self {
        Self { reader: Reader::new(body), receiver, last_reliable: Order::None }
    }

    /// What has yet to be read.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.reader.rest()
    }

    /// Goes on from `rest`, past `count` records that the caller has read by [`Simple::split`].
    #[inline]
    pub fn skip(&mut self, kind: Simple, count: u64, rest: &'a [u8]) {
        self.reader = Reader::new(rest);
        if let (Simple::Reliable, Order::Reliable { sequence, .. }) =
            (kind, &mut self.last_reliable)
        {
            *sequence = sequence.saturating_add(count);
        }
    }

    /// The next record, or `None` at the end.
    #[inline(always)]
    pub fn read(&mut self) -> Result<Option<(Record<'a>, Order)>, Malformed> {
        if self.reader.is_empty() {
            return Ok(None);
        }
        let mut head = Reader::new(self.reader.take(Record::HEAD_LEN)?);
        let (flags, len, tag) = (head.u8()?, head.u16()?, Tag(head.u64()?));
        let order = match flags & !FRAGMENT {
            0 => Order::None,
            NUMBERED => Order::Numbered(self.reader.u32()?),
            LISTED => self.listed()?,
            FOLLOWS => self.follows()?,
            _ => return Err(Malformed),
        };
        let fragment = if flags & FRAGMENT == 0 { None } else { Some(self.fragment(len)?) };
        Ok(Some((Record { tag, fragment, payload: self.reader.take(len.into())? }, order)))
    }

    #[inline(always)]
    fn listed(&mut self) -> Result<Order, Malformed> {
        let sequence = self.reader.u64()?;
        self.last_reliable = Order::ForOthers;
        for _ in 0..self.reader.u8()? {
            let (host, step) = (ShortId(self.reader.u32()?), self.reader.varint()?);
            if host == self.receiver {
                let previous = sequence.checked_sub(step).filter(|_| step > 0).ok_or(Malformed)?;
                self.last_reliable = Order::Reliable { sequence, previous };
            }
        }
        Ok(self.last_reliable)
    }

    #[inline(always)]
    fn follows(&mut self) -> Result<Order, Malformed> {
        match (self.last_reliable, self.reader.varint()?) {
            (Order::Reliable { sequence: previous, .. }, step @ 1..) => {
                let sequence = previous.checked_add(step).ok_or(Malformed)?;
                self.last_reliable = Order::Reliable { sequence, previous };
            }
            (Order::ForOthers, _) => {}
            _ => return Err(Malformed),
        }
        Ok(self.last_reliable)
    }

    #[inline(always)]
    fn fragment(&mut self, len: u16) -> Result<Fragment, Malformed> {
        let (update, total, offset) = (self.reader.u32()?, self.reader.u32()?, self.reader.u32()?);
        let end = offset.checked_add(len.into()).ok_or(Malformed)?;
        let sound = len > 0 && end <= total && total as usize <= MAX_PAYLOAD;
        sound.then_some(Fragment { update, total, offset }).ok_or(Malformed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_receiver_reads_its_own_chain_from_one_frame() {
        let record = Record { tag: Tag(7), fragment: None, payload: b"abc" };
        let hosts =
            [(1, 3), (2, 0)].map(|(id, previous)| Addressee { host: ShortId(id), previous });
        let mut body = Vec::new();
        for stamp in [Stamp::Listed(300, &hosts), Stamp::Numbered(9), Stamp::Follows(2)] {
            let before = body.len();
            record.write(stamp, &mut body);
            assert_eq!(body.len() - before, record.wire_len(stamp));
        }
        let orders = |receiver| {
            let mut records = Records::new(&body, ShortId(receiver));
            std::iter::from_fn(|| records.read().unwrap()).map(|read| read.1).collect::<Vec<_>>()
        };
        let reliable = |sequence, previous| Order::Reliable { sequence, previous };
        assert_eq!(orders(1), [reliable(300, 3), Order::Numbered(9), reliable(302, 300)]);
        assert_eq!(orders(2), [reliable(300, 0), Order::Numbered(9), reliable(302, 300)]);
        assert_eq!(orders(3), [Order::ForOthers, Order::Numbered(9), Order::ForOthers]);
    }

    #[test]
    fn a_simple_record_is_written_as_any_other() {
        for (kind, stamp) in
            [(Simple::BestEffort, Stamp::None), (Simple::Reliable, Stamp::Follows(1))]
        {
            let (mut general, mut simple) = (Vec::new(), vec![9; kind.head_len() + 3]);
            Record { tag: Tag(7), fragment: None, payload: b"abc" }.write(stamp, &mut general);
            kind.write(Tag(7), b"abc", &mut simple);
            assert_eq!(simple, general);
        }
    }

    #[test]
    fn a_fragment_that_overruns_its_update_is_malformed() {
        let fragment = Some(Fragment { update: 1, total: 4, offset: 2 });
        let mut body = Vec::new();
        Record { tag: Tag(7), fragment, payload: b"abc" }.write(Stamp::None, &mut body);
        assert_eq!(Records::new(&body, ShortId(1)).read(), Err(Malformed));
    }
}
