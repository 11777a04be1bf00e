//! The names of things.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What an update is about: an opaque value, usually a map cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tag(pub u64);

impl Tag {
    /// The tag that a name stands for: its 64-bit FNV-1a hash, the same in every release.
    pub const fn named(name: &str) -> Self {
        let (mut hash, mut rest) = (0xcbf2_9ce4_8422_2325_u64, name.as_bytes());
        while let [byte, tail @ ..] = rest {
            hash = (hash ^ *byte as u64).wrapping_mul(0x0100_0000_01b3);
            rest = tail;
        }
        Self(hash)
    }
}

impl From<u64> for Tag {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

/// A decimal number is that tag, and any other text is a [name](Tag::named).
impl From<&str> for Tag {
    fn from(text: &str) -> Self {
        text.parse().map_or_else(|_| Self::named(text), Self)
    }
}

/// A host's position in one list of hosts. Small and dense, so that sets of hosts are bit sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct HostId(pub u16);

impl HostId {
    /// The position, for indexing.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// One run of one host, unique in the cluster. A host that restarts has a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

/// One of a fabric's channels. Data channels count from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChannelId(pub u16);

impl ChannelId {
    /// The channel that every host joins for control traffic. It is not a data channel.
    pub const CONTROL: Self = Self(u16::MAX);

    /// The number, for indexing.
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// The version of a cluster's map. A later map has a greater one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

macro_rules! display {
    ($format:literal: $($name:ty),+) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&format!($format, self.0))
            }
        }
    )+};
}

display!("{}": Tag, HostId, ChannelId, Epoch);
display!("{:016x}": NodeId);
