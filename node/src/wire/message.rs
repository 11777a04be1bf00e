//! The body of a control frame: a preamble, then as many messages as fit.

use gak::{ChannelId, NodeId};
use gak_channels::Address;
use gak_channels::codec::{Malformed, Reader};
use gak_channels::repair::{Ack, Offer};

use super::field::{ByTag, Field, fields};

/// What a host says of itself in every control frame, so that any frame can introduce it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Preamble {
    pub(crate) address: Address,
    pub(crate) channels: u16,
    pub(crate) max_datagram: u16,
    pub(crate) joined: bool,
    /// The version of its record.
    pub(crate) version: u64,
}

impl Preamble {
    pub(crate) const MAX_LEN: usize = 1 + Address::MAX_LEN + 3 + 3 + 1 + 10;
}

fields!(Preamble { address, channels, max_datagram, joined, version });

/// Part of the change that takes a host's record from `base` to `version`. From zero, the change
/// is the whole record.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Chunk {
    pub(crate) base: u64,
    pub(crate) version: u64,
    pub(crate) index: u32,
    pub(crate) count: u32,
    pub(crate) bytes: Box<[u8]>,
}

impl Chunk {
    /// The most that a message adds to the bytes of a chunk.
    pub(crate) const OVERHEAD: usize = 1 + 8 + 10 + 10 + 5 + 5 + 2;
}

fields!(Chunk { base, version, index, count, bytes });

/// A sender's account of one channel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LaneTally {
    pub(crate) channel: ChannelId,
    /// The frames sent on it so far.
    pub(crate) frames: u64,
    /// How long ago the last one left, in [`Self::TICK_MS`].
    pub(crate) idle: u16,
}

impl LaneTally {
    pub(crate) const TICK_MS: u64 = 32;
}

fields!(LaneTally { channel, frames, idle });

macro_rules! messages {
    ($($(#[$doc:meta])* $code:literal $name:ident { $($field:ident: $type:ty),* },)+) => {
        #[derive(Clone, Debug, PartialEq)]
        pub(crate) enum Message {
            $($(#[$doc])* $name { $($field: $type),* },)+
        }

        impl Field for Message {
            fn write(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$name { $($field),* } => {
                        out.push($code);
                        $($field.write(out);)*
                    })+
                }
            }

            fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
                match reader.u8()? {
                    $($code => Ok(Self::$name { $($field: Field::read(reader)?),* }),)+
                    _ => Err(Malformed),
                }
            }
        }
    };
}

messages! {
    /// A newcomer's greeting. The aggregator answers, or every host if `anyone` is set.
    1 Hello { anyone: bool },
    /// The answer, after a card for each of the `others` that the sender knows.
    2 Welcome { others: u16 },
    /// Asks for a card.
    3 Who { host: NodeId },
    /// Where a host is.
    4 Card { host: NodeId, address: Address },
    /// The sender is leaving.
    5 Bye {},
    /// Says nothing beyond the preamble.
    6 Heartbeat {},
    /// The aggregator has lately heard from `host`, whose record was at `version`.
    7 Vouch { host: NodeId, version: u64 },
    /// Asks for a pong, which returns the sender's clock reading.
    8 Ping { sent_us: u64 },
    /// Says which version of the receiver's record the sender has.
    9 Pong { yours: u64, sent_us: u64 },

    /// A change to the sender's record, for the aggregator to pass on.
    10 Submit { chunk: Chunk },
    /// A change to the record of `owner`.
    11 Relay { owner: NodeId, chunk: Chunk },
    /// Asks for what follows version `have`. `partial` is the base and version of a change that is
    /// part here, and its next chunk.
    12 Fetch { have: u64, partial: Option<((u64, u64), u32)> },
    /// Asks the aggregator to find out when every host has this version of the sender's record.
    13 Sync { version: u64 },
    /// Asks for an answer once the receiver has these versions of these hosts' records.
    14 Poll { round: u64, goals: Vec<(NodeId, u64)> },
    /// That answer.
    15 Polled { round: u64 },
    /// The hosts that hash to `roster` have this version of the receiver's record, bar `except`.
    16 Stable { version: u64, roster: NodeId, except: Vec<NodeId> },

    /// What `owner` has lately sent on channels, as of `held_ms` ago.
    17 Tally { owner: NodeId, held_ms: u32, lanes: Vec<LaneTally> },
    /// Asks for a probe on a channel, and perhaps for a receipt.
    18 ProbeMe { channel: ChannelId, receipt: bool },
    /// Sent on a channel, to prove it. The sender has sent this many data frames on it.
    19 Probe { frames: u64 },
    /// Sent by unicast, to say that a probe was.
    20 Receipt { channel: ChannelId, frames: u64 },

    /// Opens a report of demand: what the sender put on the wire in this span.
    21 Load { span_ms: u32, sends: u64, packets: u64 },
    /// The updates on each tag in that span.
    22 Demand { tags: ByTag<u32> },

    /// From a publisher of reliable updates.
    23 Offer { offer: Offer },
    /// From their subscriber.
    24 Ack { ack: Ack },
}

impl Message {
    /// The most items in a message's list, which keeps it inside the smallest datagram.
    pub(crate) const MAX_ITEMS: usize = 20;
}
