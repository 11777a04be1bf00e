//! The traffic profile of a trace, for GAKs that plan ahead of the run.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use gak::{
    Costs, DEFAULT_GAK, Demand, Flow, GakError, HostSet, Limits, Options, Profile, Registry,
};
use gak_node::Config;

use super::{Op, Row, Subscribers, Trace};
use crate::RunError;

/// The most phases in a profile.
const MAX_PHASES: u32 = 1000;

impl Trace {
    /// Each host's mean rate on each tag, and every host that receives the tag at some time.
    ///
    /// With a `phase`, the profile starts afresh at each multiple of it (1,000 times at most).
    pub fn profile(&self, phase: Option<Duration>) -> Profile {
        let whole = self.duration() + Duration::from_micros(1);
        let phase = phase.unwrap_or(whole).clamp(whole / MAX_PHASES, whole);
        let phase_us = (phase.as_micros() as u64).max(1);
        let mut subscribers = Subscribers::new(self);
        let mut phases = self.rows.chunk_by(|a, b| a.time_us / phase_us == b.time_us / phase_us);
        let first = phases.next().unwrap_or_default();
        let profile = Profile::new(&self.demand(first, &mut subscribers, phase));
        phases.fold(profile, |profile, rows| {
            let start = Duration::from_micros(rows[0].time_us / phase_us * phase_us);
            let demand = self.demand(rows, &mut subscribers, phase.min(whole - start));
            profile.with_phase(start, &demand)
        })
    }

    /// The trace's own profile, if the GAK of `config` needs one and `config` names none.
    pub(crate) fn profile_for(&self, config: &Config) -> Result<Option<Profile>, RunError> {
        match config.registry()?.create(config.gak.as_deref().unwrap_or(DEFAULT_GAK)) {
            Err(GakError::NeedsProfile(_)) => Ok(Some(self.profile(None))),
            made => Ok(made.map(|_| None)?),
        }
    }

    fn demand(&self, rows: &[Row], subscribers: &mut Subscribers, span: Duration) -> Demand {
        let mut counts = BTreeMap::<_, u32>::new();
        let mut consumers = vec![HostSet::new(); self.tags.len()];
        for row in rows {
            if subscribers.apply(row) && row.op == Op::Pub {
                *counts.entry((row.tag, row.host)).or_default() += 1;
                consumers[row.tag as usize].union_with(subscribers.all(row));
            }
        }
        let mut interest = vec![Vec::new(); self.hosts.len()];
        for (tag, hosts) in self.tags.iter().zip(&consumers) {
            hosts.iter().for_each(|host| interest[host.index()].push(*tag));
        }
        let interest = interest.into_iter().map(|tags| Arc::new(tags.into_iter().collect()));
        let seconds = span.as_secs_f64().max(1.0);
        let flows = counts.into_iter().map(|((tag, sender), count)| Flow {
            sender,
            tag: self.tags[tag as usize],
            rate: f64::from(count) / seconds,
        });
        // A profile keeps neither limits nor costs.
        Demand::new(Limits::new(1), Costs::UNIT, interest.collect(), flows.collect())
    }
}

/// The built-in GAKs, planning from `profile`.
pub(crate) fn registry_with(config: &Config, profile: Profile) -> Registry {
    let mut options = Options::default();
    (options.seed, options.profile) = (config.seed, Some(profile));
    Registry::new(options)
}
