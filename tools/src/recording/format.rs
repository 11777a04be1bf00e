//! The messages inside the file.
//!
//! They use MCAP's `ros1` encoding, which is packed little-endian fields with a 32-bit count before
//! each array. It costs nothing to write, and MCAP's viewers and libraries decode it.

use gak::{NodeId, Tag, TagSet};

use super::Entry;

pub(super) const ENCODING: &str = "ros1";
pub(super) const SCHEMA_ENCODING: &str = "ros1msg";
/// In each MCAP channel's metadata.
pub(super) const VERSION_KEY: &str = "gak_recording_version";
pub(super) const VERSION: &str = "1";

/// One MCAP channel for each kind of entry: MCAP has too few for one to each tag.
#[derive(Clone, Copy)]
pub(super) enum Topic {
    Updates,
    Interest,
}

impl Topic {
    pub(super) const ALL: [Self; 2] = [Self::Updates, Self::Interest];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Updates => "/gak/updates",
            Self::Interest => "/gak/interest",
        }
    }

    /// The schema's name and text.
    pub(super) fn schema(self) -> (&'static str, &'static str) {
        match self {
            Self::Updates => {
                ("gak/Update", "uint64 host\nuint64 tag\nbool reliable\nuint8[] payload\n")
            }
            Self::Interest => (
                "gak/Interest",
                "uint64 host\n# The first and the last tag of each range.\n\
                 uint64[] joined\nuint64[] left\n",
            ),
        }
    }
}

pub(super) fn encode(entry: &Entry<'_>, out: &mut Vec<u8>) -> Topic {
    match entry {
        Entry::Update { host, tag, reliable, payload } => {
            out.extend(host.0.to_le_bytes());
            out.extend(tag.0.to_le_bytes());
            out.push((*reliable).into());
            out.extend((payload.len() as u32).to_le_bytes());
            out.extend_from_slice(payload);
            Topic::Updates
        }
        Entry::Interest { host, joined, left } => {
            out.extend(host.0.to_le_bytes());
            for tags in [joined, left] {
                out.extend((tags.ranges().len() as u32 * 2).to_le_bytes());
                let ends = tags.ranges().flat_map(|range| [range.start().0, range.end().0]);
                out.extend(ends.flat_map(u64::to_le_bytes));
            }
            Topic::Interest
        }
    }
}

pub(super) fn decode(topic: Topic, mut bytes: &[u8]) -> Option<Entry<'_>> {
    let rest = &mut bytes;
    let host = NodeId(u64::from_le_bytes(take(rest)?));
    let entry = match topic {
        Topic::Updates => Entry::Update {
            host,
            tag: Tag(u64::from_le_bytes(take(rest)?)),
            reliable: take(rest)? != [0],
            payload: array(rest, 1)?,
        },
        Topic::Interest => Entry::Interest { host, joined: tags(rest)?, left: tags(rest)? },
    };
    rest.is_empty().then_some(entry)
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

fn array<'a>(rest: &mut &'a [u8], item_bytes: usize) -> Option<&'a [u8]> {
    let count = u32::from_le_bytes(take(rest)?) as usize;
    rest.split_off(..count.checked_mul(item_bytes)?)
}

fn tags(rest: &mut &[u8]) -> Option<TagSet> {
    let (ranges, []) = array(rest, 8)?.as_chunks::<8>().0.as_chunks::<2>() else { return None };
    let tag = |bytes| Tag(u64::from_le_bytes(bytes));
    Some(ranges.iter().map(|&[first, last]| tag(first)..=tag(last)).collect())
}
