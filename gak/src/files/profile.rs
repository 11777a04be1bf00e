//! The traffic that fixed GAKs plan for, as a file.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{FileError, FileTag, host, host_list, host_set, insert_phase, read, spend, write};
use crate::{Costs, Demand, Flow, HostSet, Limits, Tag};

const FORMAT: &str = "gak-profile";

/// Who publishes and who wants each tag, from an earlier run or an estimate.
///
/// A profile with several phases gives a fixed GAK one map for each.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    phases: Vec<(Duration, Traffic)>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Traffic {
    subscribers: BTreeMap<Tag, HostSet>,
    flows: Vec<Flow>,
}

impl Profile {
    /// A profile of one phase.
    pub fn new(demand: &Demand) -> Self {
        Self { phases: vec![(Duration::ZERO, Traffic::new(demand))] }
    }

    /// Adds a phase that begins `start` into the run.
    #[must_use]
    pub fn with_phase(mut self, start: Duration, demand: &Demand) -> Self {
        insert_phase(&mut self.phases, start, Traffic::new(demand));
        self
    }

    /// Each phase's start, and its demand on a fabric with these limits and costs.
    pub fn phases(
        &self,
        limits: Limits,
        costs: Costs,
    ) -> impl ExactSizeIterator<Item = (Duration, Demand)> {
        self.phases.iter().map(move |(start, traffic)| (*start, traffic.demand(limits, costs)))
    }

    /// Reads a file in any encoding that [`text::decode`](crate::text::decode) knows.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, FileError> {
        let mut tags = 0;
        let convert = |phase: Phase| {
            spend(&mut tags, phase.tags.len() as u64)?;
            let mut traffic = Traffic::default();
            for entry in &phase.tags {
                let place = format_args!("tag {}", entry.tag.0);
                traffic.add(entry).map_err(|error| error.at(place))?;
            }
            traffic.flows.sort_by_key(|flow| (flow.tag, flow.sender));
            Ok((phase.start_s, traffic))
        };
        Ok(Self { phases: read(bytes, FORMAT, convert)? })
    }

    /// Reads a file's text.
    pub fn from_json(text: &str) -> Result<Self, FileError> {
        Self::from_bytes(text.as_bytes())
    }

    /// The file's text.
    pub fn to_json(&self) -> String {
        let phases = self.phases.iter().map(|(start, traffic)| Phase {
            start_s: start.as_secs_f64(),
            tags: traffic.entries(),
        });
        write(FORMAT, phases.collect())
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a phase")]
struct Phase {
    #[serde(default)]
    start_s: f64,
    tags: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a tag with its subscribers and rates")]
struct Entry {
    tag: FileTag,
    subscribers: Vec<u16>,
    /// Pairs of a host and its updates a second.
    rates: Vec<(u16, f64)>,
}

impl Traffic {
    fn new(demand: &Demand) -> Self {
        let subscribers = demand.tags().map(|tag| (tag.tag, tag.subscribers.clone())).collect();
        Self { subscribers, flows: demand.flows().to_vec() }
    }

    fn add(&mut self, entry: &Entry) -> Result<(), FileError> {
        let tag = entry.tag.0;
        if self.subscribers.insert(tag, host_set(&entry.subscribers)?).is_some() {
            return Err(FileError("it is listed twice".into()));
        }
        for &(sender, rate) in &entry.rates {
            if !(0.0..=Demand::MAX_RATE).contains(&rate) {
                let most = Demand::MAX_RATE;
                return Err(FileError(format!(
                    "host {sender} has rate {rate}; give 0 to {most:e}"
                )));
            }
            self.flows.push(Flow { sender: host(sender)?, tag, rate });
        }
        Ok(())
    }

    fn entries(&self) -> Vec<Entry> {
        let entries = self.subscribers.iter().map(|(&tag, subscribers)| {
            let from = self.flows.partition_point(|flow| flow.tag < tag);
            let flows = self.flows[from..].iter().take_while(|flow| flow.tag == tag);
            let rates = flows.map(|flow| (flow.sender.0, flow.rate)).collect();
            Entry { tag: FileTag(tag), subscribers: host_list(subscribers), rates }
        });
        entries.collect()
    }

    fn demand(&self, limits: Limits, costs: Costs) -> Demand {
        let senders = self.flows.iter().map(|flow| flow.sender);
        let last = self.subscribers.values().flat_map(HostSet::iter).chain(senders).max();
        let mut wanted = vec![Vec::new(); last.map_or(0, |host| host.index() + 1)];
        for (&tag, subscribers) in &self.subscribers {
            subscribers.iter().for_each(|host| wanted[host.index()].push(tag));
        }
        let interest = wanted.into_iter().map(|tags| Arc::new(tags.into_iter().collect()));
        Demand::new(limits, costs, interest.collect(), self.flows.clone())
    }
}
