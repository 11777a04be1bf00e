//! The frames of a session, the same over QUIC and TCP, and the same in both directions.
//!
//! A frame is a little-endian word, with the protocol's version in its top 7 bits and the length
//! in the rest, and then that many bytes of [`Frame`] in postcard's encoding.

use bytes::{Buf, Bytes, BytesMut};
use gak::{NodeId, Tag, TagSet};
use gak_node::MAX_PAYLOAD;
use serde::{Deserialize, Serialize};

use crate::{Fate, View};

const VERSION: u32 = 1;
const LENGTH_BITS: u32 = 25;

const MAX_FRAME_BYTES: usize = MAX_PAYLOAD + 64;

/// The most separate ranges of tags that one controller may subscribe to.
pub(crate) const MAX_RANGES: usize = 65_536;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Message {
    pub(crate) tag: Tag,
    pub(crate) from: NodeId,
    pub(crate) payload: Bytes,
}

impl Message {
    /// The memory that it holds while it waits, roughly.
    pub(crate) fn weight(&self) -> usize {
        self.payload.len() + size_of::<Self>()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hello {
    /// The session to carry on. Only the agent makes these up, so it cannot mistake a session
    /// that it has forgotten for one that it knows.
    pub(crate) resume: Option<u64>,
    /// The caller stands for a cluster, and so both sides say what they want.
    pub(crate) link: bool,
    /// The same for every run of one calling agent, so that its last run's session need not linger.
    pub(crate) seat: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Welcome {
    pub(crate) session: u64,
    pub(crate) allowed: Allowed,
    /// This agent and those upstream of it, by which loops are found.
    pub(crate) path: Vec<u64>,
}

/// A client's rights.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Allowed {
    #[serde(with = "tags")]
    pub(crate) read: TagSet,
    #[serde(with = "tags")]
    pub(crate) write: TagSet,
}

/// A change to the tags that the sender wants.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Interest {
    pub(crate) revision: u64,
    /// The first of a connection: `join` is the whole set.
    pub(crate) afresh: bool,
    #[serde(with = "tags")]
    pub(crate) join: TagSet,
    #[serde(with = "tags")]
    pub(crate) leave: TagSet,
}

/// Variants are numbered by position, so new ones go last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Frame {
    Hello(Hello),
    Welcome(Welcome),
    Refused {
        reason: String,
        for_good: bool,
    },
    /// The sender is leaving, and its session can go.
    Bye,

    Update(Message),
    Reliable {
        number: u64,
        message: Message,
    },
    /// Stands, in the order of reliable updates, for some that are missing.
    Lost {
        number: u64,
        count: Option<u64>,
    },
    /// What became of the reliable updates since the last such frame.
    Settled {
        through: u64,
        fate: Fate,
    },
    /// Bytes taken from this connection so far. It doubles as the heartbeat.
    Taken(u64),
    /// Comes back as `Polled` once everything before it has been taken.
    Poll(u64),
    Polled(u64),

    Interest(Interest),
    /// With a lease, the filter lapses unless it is sent again in that many milliseconds.
    View {
        view: Box<View>,
        lease_ms: Option<u32>,
    },
    /// Interest and view are in force up to this revision.
    Live(u64),
    /// Every entity in view, once a connection. Any other went while there was no connection.
    Census(Vec<u64>),
    Allowed(Allowed),
    /// Something was outside the client's rights.
    Denied(String),
    Path(Vec<u64>),
}

impl Frame {
    /// Appends the frame, and returns its size.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) -> usize {
        let start = out.len();
        out.extend_from_slice(&[0; 4]);
        postcard::to_io(self, &mut *out).expect("every frame can be written to memory");
        let size = out.len() - start;
        let word = VERSION << LENGTH_BITS | (size - 4) as u32;
        out[start..start + 4].copy_from_slice(&word.to_le_bytes());
        size
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum WireError {
    #[error("the other side speaks version {0} of the agent protocol, and this one {VERSION}")]
    Version(u32),
    #[error("a frame of {0} bytes is over the limit of {MAX_FRAME_BYTES}")]
    TooLarge(usize),
    #[error("a frame is malformed: {0}")]
    Malformed(#[from] postcard::Error),
}

/// Takes a frame and its size off the front of `buffer`, once all of it is there.
pub(crate) fn take(buffer: &mut BytesMut) -> Result<Option<(Frame, usize)>, WireError> {
    let Some((word, rest)) = buffer.split_first_chunk() else { return Ok(None) };
    let word = u32::from_le_bytes(*word);
    let (version, length) = (word >> LENGTH_BITS, (word % (1 << LENGTH_BITS)) as usize);
    if version != VERSION {
        return Err(WireError::Version(version));
    }
    if length > MAX_FRAME_BYTES {
        return Err(WireError::TooLarge(length));
    }
    let Some(body) = rest.get(..length) else { return Ok(None) };
    let frame = postcard::from_bytes(body)?;
    buffer.advance(4 + length);
    Ok(Some((frame, 4 + length)))
}

/// A set of tags as pairs: the gap before a range, and its length less one. Both are small.
mod tags {
    use gak::{Tag, TagSet};
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn serialize<S: Serializer>(tags: &TagSet, to: S) -> Result<S::Ok, S::Error> {
        let mut end = 0;
        to.collect_seq(tags.ranges().map(|range| {
            let (Tag(first), Tag(last)) = range.into_inner();
            (first - std::mem::replace(&mut end, last), last - first)
        }))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<TagSet, D::Error> {
        let mut end = 0_u64;
        let range = |(gap, length): (u64, u64)| {
            let first = end.checked_add(gap)?;
            end = first.checked_add(length)?;
            Some(Tag(first)..=Tag(end))
        };
        let ranges: Option<TagSet> = Vec::deserialize(from)?.into_iter().map(range).collect();
        ranges.ok_or_else(|| D::Error::custom("a range runs past the last tag"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples() -> Vec<Frame> {
        let tags = TagSet::from_iter([Tag(0)..=Tag(0), Tag(7)..=Tag(9), Tag(99)..=Tag(u64::MAX)]);
        let message = Message { tag: Tag(5), from: NodeId(6), payload: Bytes::from("text") };
        let view = View::new().filter("force == 1 or distance(1, 2) < 9".parse().unwrap());
        vec![
            Frame::Reliable { number: 3, message },
            Frame::Interest(Interest {
                revision: 1,
                afresh: true,
                join: tags,
                leave: TagSet::new(),
            }),
            Frame::View { view: Box::new(view.max_rate(2.0)), lease_ms: Some(9) },
            Frame::Census(vec![1, u64::MAX]),
        ]
    }

    fn encoded() -> Vec<u8> {
        let mut bytes = Vec::new();
        samples().iter().for_each(|frame| _ = frame.encode(&mut bytes));
        bytes
    }

    #[test]
    fn frames_survive_arriving_a_byte_at_a_time() {
        let (mut buffer, mut frames) = (BytesMut::new(), Vec::new());
        for byte in encoded() {
            buffer.extend_from_slice(&[byte]);
            frames.extend(take(&mut buffer).unwrap().map(|(frame, _)| frame));
        }
        assert_eq!(frames, samples());
    }

    #[test]
    fn another_version_or_a_huge_frame_is_refused_by_its_first_word() {
        let word = |word: u32| take(&mut BytesMut::from(&word.to_le_bytes()[..]));
        assert_eq!(word(2 << LENGTH_BITS | 9), Err(WireError::Version(2)));
        assert_eq!(word(1 << LENGTH_BITS | 20 << 20), Err(WireError::TooLarge(20 << 20)));
    }

    #[test]
    fn damaged_frames_never_panic() {
        let (mut random, clean) = (fastrand::Rng::with_seed(7), encoded());
        for _ in 0..5000 {
            let mut bytes = clean.clone();
            for _ in 0..random.usize(1..5) {
                bytes[random.usize(..clean.len())] = random.u8(..);
            }
            crate::fuzz(&bytes);
        }
    }
}
