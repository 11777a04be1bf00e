//! Running the GAK, away from the data path.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use gak::{
    Costs, Demand, Epoch, Flow, Gak, HostId, HostSet, Limits, Map, NodeId, Registry, Tag, TagSet,
};
use gak_channels::Time;

use crate::wire::{Advice, Choice, Field};

/// A map, with its encoding.
type Issued = (Advice, Box<[u8]>);

/// What one host has published since the last plan.
#[derive(Clone, Debug, Default)]
pub(super) struct Report {
    pub(super) span: Duration,
    pub(super) sends: f64,
    pub(super) packets: f64,
    pub(super) tags: Vec<(Tag, u32)>,
    pub(super) received: Time,
    pub(super) planned: bool,
}

/// A GAK, while this host is the planner.
pub(super) struct Running {
    pub(super) gak: Box<dyn Gak>,
    pub(super) choice: Choice,
    pub(super) since: Time,
}

/// One run of the GAK. It holds all that it needs, so that it can run on any thread.
pub struct PlanJob {
    pub(super) registry: Registry,
    /// With none, the job starts the GAK.
    pub(super) running: Option<Running>,
    pub(super) choice: Choice,
    pub(super) current: Option<Advice>,
    /// These three are by host, oldest first.
    pub(super) roster: Vec<NodeId>,
    pub(super) interest: Vec<Arc<TagSet>>,
    pub(super) reports: Vec<Report>,
    pub(super) limits: Limits,
    pub(super) costs: Costs,
    pub(super) now: Time,
    pub(super) horizon: Duration,
}

/// What a [`PlanJob`] came to.
pub struct Plan {
    pub(super) running: Option<Running>,
    pub(super) outcome: Result<Option<Issued>, String>,
}

impl PlanJob {
    /// Runs the GAK. One that panics or breaks the fabric's limits leaves the map as it is.
    pub fn run(mut self) -> Plan {
        match catch_unwind(AssertUnwindSafe(|| self.plan())) {
            Ok(outcome) => Plan { running: self.running, outcome },
            Err(_) => Plan {
                running: None,
                outcome: Err(format!("the GAK {:?} panicked", self.choice.gak)),
            },
        }
    }

    /// The demand that the GAK is about to see, with the hosts numbered oldest first.
    pub fn demand(&self) -> Demand {
        let mut flows = Vec::new();
        for (report, host) in self.reports.iter().zip(0..) {
            let (mut tags, seconds) = (report.tags.clone(), report.span.as_secs_f64().max(1e-3));
            tags.sort_unstable();
            flows.extend(tags.chunk_by(|a, b| a.0 == b.0).map(|same| {
                let updates: f64 = same.iter().map(|&(_, count)| f64::from(count)).sum();
                Flow { sender: HostId(host), tag: same[0].0, rate: updates / seconds }
            }));
        }
        let sum = |part: fn(&Report) -> f64| self.reports.iter().map(part).sum::<f64>().max(1.0);
        let since = self.running.as_ref().map_or(self.now, |running| running.since);
        Demand::new(self.limits, self.costs, self.interest.clone(), flows)
            .with_bundling(sum(|report| report.sends) / sum(|report| report.packets))
            .with_elapsed(self.now - since)
            .with_horizon(self.horizon)
    }

    fn plan(&mut self) -> Result<Option<Issued>, String> {
        let current = self.current.as_ref().filter(|advice| advice.choice == self.choice);
        let current = current.map(|advice| renumbered(advice, &self.roster));
        let demand = self.running.is_some().then(|| self.demand());
        let (map, replans) = match (&mut self.running, demand, current) {
            (Some(running), Some(demand), Some(current)) => {
                (running.gak.replan(&demand, &current), true)
            }
            (_, _, current) => {
                let mut gak =
                    self.registry.create(&self.choice.gak).map_err(|error| error.to_string())?;
                let (initial, replans) = (gak.initial(&self.limits), gak.replans());
                self.running = Some(Running { gak, choice: self.choice.clone(), since: self.now });
                // A planner that takes over carries on from its predecessor's map.
                (Some(current.filter(|_| replans).unwrap_or(initial)), replans)
            }
        };
        let Some(map) = map else { return Ok(None) };
        map.check(&self.limits)
            .map_err(|error| format!("from the GAK {:?}: {error}", self.choice.gak))?;
        let epoch =
            Epoch(self.current.as_ref().map_or(0, |advice| advice.epoch.0).saturating_add(1));
        let (choice, roster) = (self.choice.clone(), self.roster.clone());
        let advice = Advice { choice, epoch, replans, roster, map: Arc::new(map) };
        let bytes = advice.to_bytes().into();
        Ok(Some((advice, bytes)))
    }
}

/// A map with its hosts numbered by another roster, less those that have gone.
fn renumbered(advice: &Advice, roster: &[NodeId]) -> Map {
    let mut map = Map::clone(&advice.map);
    if advice.roster != roster {
        let number = |old: HostId| roster.binary_search(advice.roster.get(old.index())?).ok();
        let renumber = |hosts: &mut HostSet| {
            *hosts = hosts.iter().filter_map(number).map(|n| HostId(n as u16)).collect()
        };
        match &mut map {
            Map::ByValue(map) => map.producers.iter_mut().flatten().for_each(renumber),
            Map::ByDestination(map) => {
                map.producers.iter_mut().flatten().chain(&mut map.members).for_each(renumber)
            }
        }
    }
    map
}
