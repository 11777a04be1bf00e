//! A host's record, which every other host keeps a copy of, and changes to it.

use std::net::SocketAddr;
use std::sync::Arc;

use gak::{ChannelId, DestinationMap, Epoch, HostId, Map, NodeId, Rest, TagSet, ValueMap};
use gak_channels::codec::{Malformed, Reader};

use super::field::{ByTag, Field, fields};

/// What differs between two versions of a record. A part that is `None` stays as it was.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Change {
    pub(crate) added: TagSet,
    pub(crate) removed: TagSet,
    /// The channels that reach the host, ascending.
    pub(crate) reach: Option<Vec<ChannelId>>,
    pub(crate) identity: Option<Identity>,
    pub(crate) choice: Option<Choice>,
    /// An [`Advice`], which the planner encodes off the data path.
    pub(crate) advice: Option<Box<[u8]>>,
}

fields!(Change { added, removed, reach, identity, choice, advice });

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Identity {
    pub(crate) name: String,
    pub(crate) metrics: Option<SocketAddr>,
}

fields!(Identity { name, metrics });

/// The cluster's GAK. The greatest choice that any host has made prevails.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Choice {
    pub(crate) generation: u64,
    pub(crate) gak: String,
}

fields!(Choice { generation, gak });

/// A map, and what is needed to read it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Advice {
    pub(crate) choice: Choice,
    pub(crate) epoch: Epoch,
    /// Whether the planner wants reports of demand.
    pub(crate) replans: bool,
    /// The hosts that the map's numbers stand for.
    pub(crate) roster: Vec<NodeId>,
    pub(crate) map: Arc<Map>,
}

impl Advice {
    /// A host's number in the map. One that the planner did not know is in none of its sets.
    pub(crate) fn number_of(&self, host: NodeId) -> HostId {
        let position = self.roster.iter().position(|&listed| listed == host);
        HostId(position.and_then(|p| p.try_into().ok()).unwrap_or(u16::MAX))
    }
}

fields!(Advice { choice, epoch, replans, roster, map });
fields!(DestinationMap { members, producers });

impl Field for Arc<Map> {
    fn write(&self, out: &mut Vec<u8>) {
        matches!(**self, Map::ByValue(_)).write(out);
        match &**self {
            Map::ByDestination(map) => map.write(out),
            Map::ByValue(ValueMap { table, rest, blind, producers }) => {
                ByTag(table.iter().map(|(tag, channels)| (*tag, channels.to_vec())).collect())
                    .write(out);
                rest.write(out);
                blind.write(out);
                producers.write(out);
            }
        }
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        if !bool::read(reader)? {
            return Ok(Self::new(Map::ByDestination(Field::read(reader)?)));
        }
        let table = ByTag::<Vec<ChannelId>>::read(reader)?.0.into_iter();
        Ok(Self::new(Map::ByValue(ValueMap {
            table: table.map(|(tag, channels)| (tag, channels.into())).collect(),
            rest: Field::read(reader)?,
            blind: Field::read(reader)?,
            producers: Field::read(reader)?,
        })))
    }
}

impl Field for Rest {
    fn write(&self, out: &mut Vec<u8>) {
        let coded: (u16, u16) = match *self {
            Self::Unicast => (0, 0),
            Self::Channel(channel) => (1, channel.0),
            Self::Modulo(count) => (2, count),
            Self::Broadcast => (3, 0),
        };
        coded.write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        match <(u16, u16)>::read(reader)? {
            (0, _) => Ok(Self::Unicast),
            (1, channel) => Ok(Self::Channel(ChannelId(channel))),
            (2, count) => Ok(Self::Modulo(count)),
            (3, _) => Ok(Self::Broadcast),
            _ => Err(Malformed),
        }
    }
}
