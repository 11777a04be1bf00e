//! A map, or several in turn, as a file.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{FileError, FileTag, host_list, host_set, insert_phase, read, spend, write};
use crate::{ChannelId, Channels, DestinationMap, HostSet, Limits, Map, Rest, Tag, ValueMap};

const FORMAT: &str = "gak-map";

/// One or more maps, each with the time at which it takes over. The `static` GAK plays them.
#[derive(Clone, Debug, PartialEq)]
pub struct MapFile {
    phases: Vec<(Duration, Map)>,
}

impl MapFile {
    /// One map for the whole run.
    pub fn new(map: Map) -> Self {
        Self { phases: vec![(Duration::ZERO, map)] }
    }

    /// Adds a map that takes over `start` into the run.
    #[must_use]
    pub fn with_phase(mut self, start: Duration, map: Map) -> Self {
        insert_phase(&mut self.phases, start, map);
        self
    }

    /// Each map with its start, in order. The first starts at zero.
    pub fn phases(&self) -> &[(Duration, Map)] {
        &self.phases
    }

    /// Checks that every map keeps within `limits`.
    pub fn check(&self, limits: &Limits) -> Result<(), FileError> {
        (1..).zip(&self.phases).try_for_each(|(number, (_, map))| {
            map.check(limits).map_err(|error| FileError(format!("phase {number}: {error}")))
        })
    }

    /// Reads a file in any encoding that [`text::decode`](crate::text::decode) knows.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, FileError> {
        let mut tags = 0;
        let convert = |phase: Phase| Ok((phase.start_s, phase.into_map(&mut tags)?));
        let file = Self { phases: read(bytes, FORMAT, convert)? };
        file.check(&Limits::new(Limits::MAX_CHANNELS))?;
        Ok(file)
    }

    /// Reads a file's text.
    pub fn from_json(text: &str) -> Result<Self, FileError> {
        Self::from_bytes(text.as_bytes())
    }

    /// The file's text.
    pub fn to_json(&self) -> String {
        write(FORMAT, self.phases.iter().map(|(start, map)| Phase::new(*start, map)).collect())
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a phase")]
struct Phase {
    #[serde(default)]
    start_s: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    by_value: Option<ByValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    by_destination: Option<Vec<Vec<u16>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    producers: Option<Vec<Vec<u16>>>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a map by value")]
struct ByValue {
    rest: Rest,
    blind: bool,
    table: Vec<Region>,
}

/// Tags that share their channels.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table entry")]
struct Region {
    channels: Vec<ChannelId>,
    #[serde(default)]
    tags: Vec<FileTag>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    ranges: Vec<(u64, u64)>,
}

impl Phase {
    fn new(start: Duration, map: &Map) -> Self {
        let lists = |sets: &[HostSet]| sets.iter().map(host_list).collect();
        let (by_value, by_destination) = match map {
            Map::ByValue(map) => (Some(ByValue::new(map)), None),
            Map::ByDestination(map) => (None, Some(lists(&map.members))),
        };
        let producers = map.producers().map(lists);
        Self { start_s: start.as_secs_f64(), by_value, by_destination, producers }
    }

    fn into_map(self, tags: &mut u64) -> Result<Map, FileError> {
        let producers = self.producers.as_deref().map(host_sets).transpose()?;
        match (self.by_value, self.by_destination) {
            (Some(ByValue { rest, blind, table }), None) => {
                let mut map = ValueMap { table: BTreeMap::new(), rest, blind, producers };
                for (number, region) in (1..).zip(table) {
                    let added = region.add_to(&mut map.table, tags);
                    added.map_err(|error| error.at(format_args!("table entry {number}")))?;
                }
                Ok(Map::ByValue(map))
            }
            (None, Some(members)) => {
                Ok(Map::ByDestination(DestinationMap { members: host_sets(&members)?, producers }))
            }
            _ => Err(FileError("give either \"by_value\" or \"by_destination\"".into())),
        }
    }
}

fn host_sets(lists: &[Vec<u16>]) -> Result<Vec<HostSet>, FileError> {
    // Checked first, since a set can take a hundred times the room of its text.
    if lists.len() > Limits::MAX_CHANNELS.into() {
        let (count, most) = (lists.len(), Limits::MAX_CHANNELS);
        return Err(FileError(format!(
            "hosts are listed for {count} channels; the most is {most}"
        )));
    }
    let sets = lists.iter().enumerate().map(|(channel, hosts)| {
        host_set(hosts).map_err(|error| error.at(format_args!("channel {channel}")))
    });
    sets.collect()
}

impl ByValue {
    fn new(map: &ValueMap) -> Self {
        let mut regions = BTreeMap::<&Channels, Vec<FileTag>>::new();
        for (&tag, channels) in &map.table {
            regions.entry(channels).or_default().push(FileTag(tag));
        }
        let table = regions.into_iter().map(|(channels, tags)| Region {
            channels: channels.to_vec(),
            tags,
            ranges: Vec::new(),
        });
        Self { rest: map.rest, blind: map.blind, table: table.collect() }
    }
}

impl Region {
    fn add_to(self, table: &mut BTreeMap<Tag, Channels>, spent: &mut u64) -> Result<(), FileError> {
        let channels = Channels::from_vec(self.channels);
        // A long list of channels is stored once for each tag, so it counts against the limit.
        let weight = channels.len().div_ceil(4).max(1) as u64;
        for (first, last) in self.tags.iter().map(|tag| (tag.0.0, tag.0.0)).chain(self.ranges) {
            let span = last
                .checked_sub(first)
                .ok_or_else(|| FileError(format!("the range [{first}, {last}] runs backwards")))?;
            spend(spent, span.saturating_add(1).saturating_mul(weight))?;
            for tag in first..=last {
                if table.insert(Tag(tag), channels.clone()).is_some() {
                    return Err(FileError(format!("tag {tag} is listed twice")));
                }
            }
        }
        Ok(())
    }
}
