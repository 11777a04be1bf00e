//! The header that opens every datagram. docs/protocol.md has the layout.

use gak::{ChannelId, NodeId, Tag};

use crate::DropReason;
use crate::codec::{Malformed, Reader};

/// The version of the frame format.
pub const VERSION: u8 = 1;

const MAGIC: u8 = b'g';
const CONTROL: u8 = 1;
const UNICAST: u8 = 2;

/// The hash of a cluster's name, which keeps clusters apart when they share a group or a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClusterId(u32);

impl ClusterId {
    /// Hashes a name.
    pub fn named(name: &str) -> Self {
        let hash = Tag::named(name).0;
        Self((hash ^ (hash >> 32)) as u32)
    }
}

/// The random half of a [`NodeId`]: enough to name a frame's addressee.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShortId(pub u32);

impl ShortId {
    /// Whichever host is at the address.
    pub const ANYONE: Self = Self(0);
}

impl From<NodeId> for ShortId {
    fn from(id: NodeId) -> Self {
        Self(id.0 as u32)
    }
}

/// The path that a frame was sent on. Each has its own sequence of data frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// A channel.
    Channel(ChannelId),
    /// Unicast. Naming the host keeps its successor at that address from taking the frame.
    Host(ShortId),
}

/// What a frame's body holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// [Records](crate::record).
    Data,
    /// Control messages.
    Control,
}

/// The start of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// What follows.
    pub kind: Kind,
    /// Whose traffic this is.
    pub cluster: ClusterId,
    /// Who sent it.
    pub sender: NodeId,
    /// Where it was sent.
    pub lane: Lane,
    /// A data frame's place on its lane.
    pub sequence: u64,
}

impl Header {
    /// Bytes on the wire.
    pub const LEN: usize = 29;

    /// Appends the header. [`finish`](Self::finish) fills in the length of the body.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        let (flags, to) = match self.lane {
            Lane::Channel(channel) => (0, channel.0.into()),
            Lane::Host(host) => (UNICAST, host.0),
        };
        // Filled where it lies: a copy would wait for each of these stores to land.
        let start = out.len();
        out.extend_from_slice(&[0; Self::LEN]);
        let bytes = &mut out[start..][..Self::LEN];
        bytes[..2].copy_from_slice(&[MAGIC, VERSION]);
        bytes[2..6].copy_from_slice(&self.cluster.0.to_le_bytes());
        bytes[6] = if self.kind == Kind::Control { flags | CONTROL } else { flags };
        bytes[7..15].copy_from_slice(&self.sender.0.to_le_bytes());
        bytes[15..19].copy_from_slice(&to.to_le_bytes());
        bytes[19..27].copy_from_slice(&self.sequence.to_le_bytes());
    }

    /// Records where the body of `frame` ends. Whatever is appended afterwards is padding.
    #[inline]
    pub fn finish(frame: &mut [u8]) {
        let body_len = (frame.len() - Self::LEN) as u16;
        frame[Self::LEN - 2..Self::LEN].copy_from_slice(&body_len.to_le_bytes());
    }

    /// Splits a datagram of `cluster` into its header and its body.
    #[inline(always)]
    pub fn read(datagram: &[u8], cluster: ClusterId) -> Result<(Self, &[u8]), DropReason> {
        let mut reader = Reader::new(datagram);
        // Every version starts with these three fields.
        let (magic, version) = (reader.u8()?, reader.u8()?);
        match ClusterId(reader.u32()?) {
            _ if magic != MAGIC => return Err(DropReason::Malformed),
            theirs if theirs != cluster => return Err(DropReason::ForeignCluster),
            _ if version != VERSION => return Err(DropReason::Version),
            _ => {}
        }
        let (flags, sender, to) = (reader.u8()?, NodeId(reader.u64()?), reader.u32()?);
        let (sequence, body_len) = (reader.u64()?, reader.u16()?);
        let kind = if flags & CONTROL == 0 { Kind::Data } else { Kind::Control };
        let lane = match flags & !CONTROL {
            0 => Lane::Channel(ChannelId(to.try_into().map_err(|_| Malformed)?)),
            UNICAST => Lane::Host(ShortId(to)),
            _ => return Err(DropReason::Malformed),
        };
        Ok((Self { kind, cluster, sender, lane, sequence }, reader.take(body_len.into())?))
    }
}

impl From<Malformed> for DropReason {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}
