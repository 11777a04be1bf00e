//! Which GAK the cluster runs, and which of the planners' maps this host follows.

use std::cmp::Reverse;
use std::time::Duration;

use gak::{DEFAULT_GAK, Map, NodeId};
use gak_addresser::SELF;
use gak_channels::codec::Reader;
use gak_channels::{DropReason, Time};

use super::Protocol;
use crate::wire::{Advice, Choice, Field};
use crate::{Error, Event};

/// How long after a change of map some sender may still be using the one before.
const OLD_MAP_LINGERS: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Advised {
    pub(super) choice: Option<Choice>,
    /// The map in use, and who planned it.
    pub(super) current: Option<(NodeId, Advice)>,
    /// From when a channel that the map does not have this host join can carry nothing for it.
    exact_from: Time,
}

impl Advised {
    pub(super) fn advice(&self) -> Option<&Advice> {
        self.current.as_ref().map(|(_, advice)| advice)
    }

    pub(super) fn wants_demand(&self) -> bool {
        self.advice().is_some_and(|advice| advice.replans)
    }

    pub(super) fn is_settled(&self) -> bool {
        self.advice().is_some_and(|advice| Some(&advice.choice) == self.choice.as_ref())
    }
}

impl Protocol {
    /// Has the whole cluster run another GAK.
    pub(crate) fn set_gak(&mut self, gak: &str) -> Result<(), Error> {
        self.planner.registry().create(gak)?;
        let generation = self.advised.choice.as_ref().map_or(0, |choice| choice.generation);
        self.take_choice(Choice { generation: generation.saturating_add(1), gak: gak.to_owned() });
        Ok(())
    }

    pub(super) fn take_choice(&mut self, choice: Choice) {
        let first = self.advised.choice.is_none();
        self.advised.choice = self.advised.choice.take().max(Some(choice));
        if first && self.is_joined() {
            self.check_choice();
        }
    }

    pub(super) fn configured_gak(&self) -> &str {
        self.config.gak.as_deref().unwrap_or(DEFAULT_GAK)
    }

    /// A newcomer follows the cluster, which an operator may have switched since it was configured.
    pub(super) fn check_choice(&self) {
        if let (Some(ours), Some(Choice { gak, .. })) = (&self.config.gak, &self.advised.choice)
            && ours != gak
        {
            tracing::warn!(
                "the cluster runs the GAK {gak:?}, not {ours:?}, and this host follows it; `gak swap` changes it"
            );
        }
    }

    pub(super) fn take_advice(&mut self, now: Time, planner: NodeId, bytes: &[u8]) {
        let advice = Advice::read(&mut Reader::new(bytes));
        let Some(advice) = advice.ok().filter(|advice| advice.map.check(&self.limits).is_ok())
        else {
            return self.drops.add(DropReason::Malformed, 1);
        };
        // A planner that has not seen the latest map counts epochs from an older one.
        let prevails = self.advised.current.as_ref().is_none_or(|(author, current)| {
            let newer = (advice.epoch, Reverse(planner)) > (current.epoch, Reverse(*author));
            let takes_over = planner == self.members.aggregator() && planner != *author;
            advice.choice > current.choice
                || advice.choice == current.choice && (newer || takes_over)
        });
        if prevails {
            self.replication.withdraw_advice();
            self.adopt(now, planner, advice);
        }
    }

    pub(super) fn adopt(&mut self, now: Time, planner: NodeId, advice: Advice) {
        self.take_choice(advice.choice.clone());
        if self
            .advised
            .advice()
            .is_some_and(|old| old.map != advice.map && *old.map != Map::unicast())
        {
            self.advised.exact_from = now + OLD_MAP_LINGERS;
        }
        // A tag on several channels is still wanted on one that its subscriber trades for another.
        if matches!(&*advice.map, Map::ByValue(map) if map.table.values().any(|on| on.len() > 1)) {
            self.advised.exact_from = Time::NEVER;
        }
        self.addresser.set_map(
            advice.map.clone(),
            advice.number_of(self.id),
            self.heartbeat.bundling,
        );
        self.totals.maps += 1;
        self.emit(Event::MapAdopted { epoch: advice.epoch, gak: advice.choice.gak.clone() });
        self.advised.current = Some((planner, advice));
        self.follow_map(now, false);
    }

    /// Joins and leaves for a change of interest, which matters only to a map by value.
    pub(super) fn follow_interest(&mut self, now: Time) {
        if self.advised.advice().is_some_and(|advice| matches!(*advice.map, Map::ByValue(_))) {
            self.follow_map(now, now >= self.advised.exact_from);
        }
    }

    fn follow_map(&mut self, now: Time, rest_are_unused: bool) {
        let Some(advice) = self.advised.advice().filter(|_| !self.limits.point_to_point) else {
            return;
        };
        let channels = advice.map.joins(advice.number_of(self.id), self.addresser.interest(SELF));
        self.reach.want(now, &channels, rest_are_unused);
    }
}
