//! Channel maps: where senders send, and what subscribers join.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

use crate::{ChannelId, HostId, HostSet, Limits, Tag, TagSet};

/// The channels that carry one update. None at all means unicast.
pub type Channels = SmallVec<[ChannelId; 4]>;

/// What a GAK plans.
#[derive(Clone, Debug, PartialEq)]
pub enum Map {
    /// Each tag has its channels, and subscribers join them.
    ByValue(ValueMap),
    /// Each channel has its hosts, and senders [`cover`](crate::cover) the subscribers with them.
    ByDestination(DestinationMap),
}

/// A map that gives each tag its channels.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ValueMap {
    /// The tags that have channels of their own choosing. An empty entry means unicast.
    pub table: BTreeMap<Tag, Channels>,
    /// Where the other tags go.
    pub rest: Rest,
    /// Whether to send even what nobody wants, as a sender that knew no interest would.
    pub blind: bool,
    /// Who may send on each channel, or `None` for anyone. Other hosts use unicast.
    pub producers: Option<Vec<HostSet>>,
}

/// A map that gives each channel its hosts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DestinationMap {
    /// Who joins each channel.
    pub members: Vec<HostSet>,
    /// Who may send on each channel, or `None` for anyone.
    pub producers: Option<Vec<HostSet>>,
}

/// Where the tags go that a [`ValueMap`]'s table omits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rest {
    /// A copy to each subscriber.
    #[default]
    Unicast,
    /// All on one channel.
    Channel(ChannelId),
    /// The channel is the tag modulo this.
    Modulo(u16),
    /// Channel 0, which every host joins whatever it wants.
    Broadcast,
}

/// How a map breaks a fabric's limits.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MapError {
    /// It uses a channel that the fabric does not have.
    #[error("the map uses channel {channel}, but there are {limit} channels, counted from 0")]
    NoSuchChannel {
        /// The channel.
        channel: usize,
        /// The fabric's channels.
        limit: u16,
    },
    /// A host could be asked to join too many channels.
    #[error("the map can put a host on {count} channels, but the fabric allows {limit}")]
    Memberships {
        /// The most channels that a host could join.
        count: usize,
        /// The fabric's limit.
        limit: u16,
    },
    /// Too many hosts may send on a channel.
    #[error("the map lets more hosts send on channel {channel} than the {limit} allowed")]
    Producers {
        /// The channel.
        channel: ChannelId,
        /// The fabric's limit.
        limit: u16,
    },
    /// A tag would be sent twice on one channel.
    #[error("the map lists a channel twice for tag {0}")]
    RepeatedChannel(Tag),
    /// Tags are spread over no channels.
    #[error("the map takes tags modulo 0; it needs 1 or more")]
    ModuloZero,
}

impl Map {
    /// The map with no channels.
    pub const fn unicast() -> Self {
        Self::ByDestination(DestinationMap { members: Vec::new(), producers: None })
    }

    /// A map by destination on which anyone may send.
    pub const fn by_destination(members: Vec<HostSet>) -> Self {
        Self::ByDestination(DestinationMap { members, producers: None })
    }

    /// The channels that `host` joins, in ascending order.
    pub fn joins(&self, host: HostId, interest: &TagSet) -> Vec<ChannelId> {
        match self {
            Self::ByValue(map) => map.joins(interest),
            Self::ByDestination(map) => {
                let channels = (0..u16::MAX).map(ChannelId).zip(&map.members);
                channels.filter(|(_, hosts)| hosts.contains(host)).map(|(id, _)| id).collect()
            }
        }
    }

    /// Who may send on each channel, or `None` for anyone.
    pub fn producers(&self) -> Option<&[HostSet]> {
        match self {
            Self::ByValue(map) => map.producers.as_deref(),
            Self::ByDestination(map) => map.producers.as_deref(),
        }
    }

    /// Whether `host` may send on `channel`.
    pub fn may_send(&self, host: HostId, channel: ChannelId) -> bool {
        self.producers()
            .is_none_or(|all| all.get(channel.index()).is_some_and(|hosts| hosts.contains(host)))
    }

    /// Checks that the map keeps within `limits`, whatever hosts subscribe to.
    pub fn check(&self, limits: &Limits) -> Result<(), MapError> {
        let (used, memberships) = match self {
            Self::ByValue(map) => {
                map.check_entries()?;
                let used = map.used();
                let count = used.len();
                (used, count)
            }
            Self::ByDestination(map) => (map.used(), map.most_memberships()),
        };
        let listed = match self {
            Self::ByValue(_) => used.last().map_or(0, |channel| channel.index() + 1),
            Self::ByDestination(map) => map.members.len(),
        };
        let listed = listed.max(self.producers().map_or(0, <[HostSet]>::len));
        if listed > limits.channels.into() {
            return Err(MapError::NoSuchChannel { channel: listed - 1, limit: limits.channels });
        }
        let limit = limits.memberships_per_host;
        if memberships > limit.into() {
            return Err(MapError::Memberships { count: memberships, limit });
        }
        let Some(most) = limits.producer_limit() else { return Ok(()) };
        let crowded = |channel: &ChannelId| {
            self.producers()
                .is_none_or(|all| all.get(channel.index()).is_some_and(|hosts| hosts.len() > most))
        };
        let limit = limits.producers_per_channel;
        used.into_iter()
            .find(crowded)
            .map_or(Ok(()), |channel| Err(MapError::Producers { channel, limit }))
    }
}

impl ValueMap {
    /// The channels that a sender of `tag` sends on, all of them.
    pub fn channels(&self, tag: Tag) -> Channels {
        if let Some(channels) = self.table.get(&tag) {
            return channels.clone();
        }
        match self.rest {
            Rest::Unicast | Rest::Modulo(0) => Channels::new(),
            Rest::Channel(channel) => smallvec![channel],
            Rest::Modulo(count) => smallvec![ChannelId((tag.0 % u64::from(count)) as u16)],
            Rest::Broadcast => smallvec![ChannelId(0)],
        }
    }

    pub(crate) fn joins(&self, interest: &TagSet) -> Vec<ChannelId> {
        let mut joined = BTreeSet::new();
        let mut choices = Vec::new();
        if self.rest == Rest::Broadcast {
            joined.insert(ChannelId(0));
        }
        for range in interest.ranges() {
            let mut listed = 0;
            for (_, channels) in self.table.range(range.clone()) {
                listed += 1;
                match channels.as_slice() {
                    [] => {}
                    [only] => drop(joined.insert(*only)),
                    several => choices.push(several),
                }
            }
            let (first, last) = (range.start().0, range.end().0);
            match self.rest {
                _ if last - first < listed => {}
                Rest::Channel(channel) => drop(joined.insert(channel)),
                Rest::Modulo(count @ 1..) => joined.extend(self.residues(first, last, count)),
                _ => {}
            }
        }
        // Last, since a channel that is needed anyway may carry these tags too.
        for channels in choices {
            if !channels.iter().any(|channel| joined.contains(channel)) {
                joined.insert(channels[0]);
            }
        }
        joined.into_iter().collect()
    }

    /// The channels of the tags from `first` to `last` that the table omits.
    fn residues(&self, first: u64, last: u64, count: u16) -> impl Iterator<Item = ChannelId> {
        let step = u64::from(count);
        // Each search ends at the first tag that is not listed, however long the range.
        (first..=last.min(first.saturating_add(step - 1)))
            .filter(move |&start| {
                (start..=last).step_by(count.into()).any(|tag| !self.table.contains_key(&Tag(tag)))
            })
            .map(move |tag| ChannelId((tag % step) as u16))
    }

    fn check_entries(&self) -> Result<(), MapError> {
        if self.rest == Rest::Modulo(0) {
            return Err(MapError::ModuloZero);
        }
        let repeats = |channels: &Channels| {
            channels.len() > 1 && BTreeSet::from_iter(channels).len() < channels.len()
        };
        match self.table.iter().find(|(_, channels)| repeats(channels)) {
            Some((&tag, _)) => Err(MapError::RepeatedChannel(tag)),
            None => Ok(()),
        }
    }

    /// Every channel that some tag is on.
    pub(crate) fn used(&self) -> BTreeSet<ChannelId> {
        let mut used = BTreeSet::new();
        used.extend(self.table.values().flatten());
        match self.rest {
            Rest::Unicast => {}
            Rest::Channel(channel) => used.extend([channel]),
            Rest::Modulo(count) => used.extend((0..count).map(ChannelId)),
            Rest::Broadcast => used.extend([ChannelId(0)]),
        }
        used
    }
}

impl DestinationMap {
    fn used(&self) -> BTreeSet<ChannelId> {
        let channels = (0..u16::MAX).map(ChannelId).zip(&self.members);
        channels.filter(|(_, hosts)| !hosts.is_empty()).map(|(id, _)| id).collect()
    }

    fn most_memberships(&self) -> usize {
        let mut counts = Vec::new();
        for host in self.members.iter().flat_map(HostSet::iter) {
            counts.resize(counts.len().max(host.index() + 1), 0);
            counts[host.index()] += 1;
        }
        counts.into_iter().max().unwrap_or(0)
    }
}
