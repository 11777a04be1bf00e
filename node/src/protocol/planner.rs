//! The planner's role: gathering demand, and handing the GAK its work as jobs for another thread.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use gak::{Map, NodeId, Registry, Tag};
use gak_addresser::SELF;
use gak_channels::Time;

use super::job::{Plan, PlanJob, Report, Running};
use super::{Protocol, Timer};
use crate::wire::{Advice, Choice};

/// How long the first plan waits for the other hosts' first reports.
const GATHER: Duration = Duration::from_millis(20);
/// The first plans rest on a glimpse of the traffic, so the next follow this soon.
const FIRST_HORIZONS: [Duration; 2] = [Duration::from_millis(320), Duration::from_secs(1)];
/// How long a host's last report stands if no other comes.
const REPORT_LIFE: Duration = Duration::from_secs(3);
/// The least time between restarts that nobody asked for, so that two planners cannot thrash.
const RESTART_INTERVAL: Duration = Duration::from_secs(1);
const MAX_TAGS_PER_HOST: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Planner {
    registry: Registry,
    running: Option<Running>,
    reports: BTreeMap<NodeId, Report>,
    replan: Timer,
    /// The plans in a row that have seen traffic.
    warm: usize,
    roster_changed: bool,
    next_restart: Time,
    /// The choice that was last started, successfully or not.
    tried: Option<Choice>,
    job: Option<PlanJob>,
    busy: bool,
    finished: Option<Plan>,
}

impl fmt::Debug for Planner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Planner").field("busy", &self.busy).finish_non_exhaustive()
    }
}

impl Planner {
    pub(super) fn new(registry: Registry) -> Self {
        Self { registry, ..Self::default() }
    }

    pub(super) fn registry(&self) -> &Registry {
        &self.registry
    }

    pub(super) fn roster_changed(&mut self, host: NodeId) {
        self.roster_changed = true;
        self.reports.remove(&host);
    }

    pub(super) fn take_load(
        &mut self,
        now: Time,
        host: NodeId,
        span_ms: u32,
        sends: u64,
        packets: u64,
    ) {
        let report = self.reports.entry(host).or_default();
        if report.planned || now - report.received > REPORT_LIFE {
            *report = Report::default();
        }
        report.received = now;
        report.span = report.span.saturating_add(Duration::from_millis(span_ms.into()));
        report.sends += sends as f64;
        report.packets += packets as f64;
    }

    pub(super) fn take_demand(&mut self, now: Time, host: NodeId, tags: Vec<(Tag, u32)>) {
        let open = |report: &&mut Report| !report.planned && report.tags.len() < MAX_TAGS_PER_HOST;
        if let Some(report) = self.reports.get_mut(&host).filter(open) {
            report.tags.extend(tags);
            if self.warm == 0 && !self.busy {
                self.replan.by(now + GATHER);
            }
        }
    }
}

impl Protocol {
    pub(super) fn poll_planner(&mut self, now: Time) -> Time {
        if let Some(plan) = self.planner.finished.take() {
            self.take_plan(now, plan);
            return now;
        }
        if !self.is_joined() || !self.is_aggregator() {
            self.planner.running = None;
            return Time::NEVER;
        }
        if self.planner.busy {
            return Time::NEVER;
        }
        if self.advised.choice.is_none() {
            self.take_choice(Choice { generation: 1, gak: self.configured_gak().to_owned() });
        }
        let Some(choice) = &self.advised.choice else { return Time::NEVER };

        let planner = &mut self.planner;
        planner.running.take_if(|running| running.choice != *choice);
        let own_map = self.advised.current.as_ref().filter(|(author, _)| *author == self.id);
        // A fixed map numbers hosts by age, so it is issued again when they change.
        let outdated =
            |advice: &Advice| planner.roster_changed && !advice.replans && names_hosts(&advice.map);
        if planner.running.is_none() || own_map.is_none_or(|(_, advice)| outdated(advice)) {
            if now < planner.next_restart && planner.tried.as_ref() == Some(choice) {
                return planner.next_restart;
            }
            (planner.tried, planner.next_restart) = (Some(choice.clone()), now + RESTART_INTERVAL);
            (planner.running, planner.warm) = (None, 0);
            self.start_job(now, choice.clone());
        } else if planner.replan.fires(now) && self.advised.wants_demand() {
            self.start_job(now, choice.clone());
        }
        if self.planner.busy { Time::NEVER } else { self.planner.replan.0 }
    }

    fn start_job(&mut self, now: Time, choice: Choice) {
        let planner = &mut self.planner;
        planner.reports.retain(|_, report| now - report.received <= REPORT_LIFE);
        let peers = self.members.present().map(|peer| (peer.id, peer.slot));
        let hosts = BTreeMap::from_iter(peers.chain([(self.id, SELF)]));
        let report_of = |host| planner.reports.get(host).cloned().unwrap_or_default();
        let reports: Vec<_> = hosts.keys().map(report_of).collect();

        let mut horizon = self.config.replan_interval;
        if planner.running.is_some() {
            planner.reports.values_mut().for_each(|report| report.planned = true);
            let traffic = reports.iter().any(|report| !report.tags.is_empty());
            horizon = FIRST_HORIZONS
                .get(planner.warm)
                .filter(|_| traffic)
                .map_or(horizon, |&soon| soon.min(horizon));
            planner.warm = if traffic { planner.warm.saturating_add(1) } else { 0 };
        }
        planner.replan = Timer(now + horizon);
        (planner.busy, planner.roster_changed) = (true, false);
        planner.job = Some(PlanJob {
            registry: planner.registry.clone(),
            running: planner.running.take(),
            choice,
            current: self.advised.advice().cloned(),
            roster: hosts.keys().copied().collect(),
            interest: hosts.values().map(|&slot| self.addresser.interest(slot).clone()).collect(),
            reports,
            limits: self.limits,
            costs: self.costs,
            now,
            horizon,
        });
    }

    pub(crate) fn has_job(&self) -> bool {
        self.planner.job.is_some()
    }

    pub(crate) fn take_job(&mut self) -> Option<PlanJob> {
        self.planner.job.take()
    }

    pub(crate) fn finish_job(&mut self, plan: Plan, took: Duration) {
        self.totals.replans += 1;
        self.totals.planning_ns += took.as_nanos() as u64;
        self.planner.finished = Some(plan);
    }

    fn take_plan(&mut self, now: Time, plan: Plan) {
        self.planner.busy = false;
        self.planner.running = plan.running;
        match plan.outcome {
            Ok(Some((advice, bytes))) => {
                let latest =
                    self.advised.advice().is_none_or(|current| current.epoch < advice.epoch);
                if latest
                    && self.is_aggregator()
                    && self.advised.choice.as_ref() == Some(&advice.choice)
                {
                    self.totals.maps_produced += 1;
                    self.totals.gak_messages += 1;
                    self.replication.new_advice = Some(bytes);
                    self.adopt(now, self.id, advice);
                }
            }
            Ok(None) => {}
            Err(problem) if now >= self.next_log => {
                self.next_log = now + super::LOG_INTERVAL;
                tracing::error!("the planner keeps the present map: {problem}");
            }
            Err(_) => {}
        }
    }
}

fn names_hosts(map: &Map) -> bool {
    map.producers().is_some() || matches!(map, Map::ByDestination(map) if !map.members.is_empty())
}
