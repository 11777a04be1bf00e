//! Decides which record of each entity one peer is sent, and when.
//!
//! Each entity has at most one record waiting, its latest. That record is *held* until the rate
//! limit and the predictive contract call for it, and is then *ready* to go when the link has room.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use gak_interest::retained::Change;

use crate::{Entity, View};

/// An entity not sent for this long goes ahead of any of higher priority, so that none starves.
const PATIENCE: Duration = Duration::from_millis(500);
/// A record that would drift out of bounds only later than this is sent then.
const LONGEST_HOLD: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(crate) struct Tailor {
    slots: HashMap<u64, Slot>,
    queues: Queues,
}

struct Slot {
    /// What the peer has, and since when.
    shown: Option<(Entity, Instant)>,
    waiting: Option<(Entity, Place)>,
}

#[derive(Clone, Copy)]
enum Place {
    Held { until: Instant },
    Ready { due: Instant, priority: u8 },
}

#[derive(Default)]
struct Queues {
    held: BTreeSet<(Instant, u64)>,
    by_due: BTreeSet<(Instant, u64)>,
    by_priority: BTreeSet<(Reverse<u8>, Instant, u64)>,
}

impl Queues {
    fn add(&mut self, id: u64, place: Place) {
        match place {
            Place::Held { until } => self.held.insert((until, id)),
            Place::Ready { due, priority } => {
                self.by_due.insert((due, id));
                self.by_priority.insert((Reverse(priority), due, id))
            }
        };
    }

    /// Takes a slot's waiting record out of its queue.
    fn withdraw(&mut self, slot: &mut Slot) -> Option<(Entity, Place)> {
        let (record, place) = slot.waiting.take()?;
        match place {
            Place::Held { until } => self.held.remove(&(until, record.id())),
            Place::Ready { due, priority } => {
                self.by_due.remove(&(due, record.id()));
                self.by_priority.remove(&(Reverse(priority), due, record.id()))
            }
        };
        Some((record, place))
    }

    fn make_ready(&mut self, slot: &mut Slot, record: Entity, due: Instant) {
        let due = slot.shown.as_ref().map_or(due, |(_, at)| *at + PATIENCE);
        let priority = record.header().fields.map_or(0, |fields| fields.priority);
        self.put(slot, record, Place::Ready { due, priority });
    }

    fn put(&mut self, slot: &mut Slot, record: Entity, place: Place) {
        self.add(record.id(), place);
        slot.waiting = Some((record, place));
    }
}

impl Tailor {
    /// Takes an entity's latest state. Returns how many records that leaves unsent for good.
    pub(crate) fn offer(&mut self, state: &Entity, view: &View, now: Instant) -> u64 {
        let slot = self.slots.entry(state.id()).or_insert(Slot { shown: None, waiting: None });
        let replaced = self.queues.withdraw(slot);
        let superseded = u64::from(replaced.as_ref().is_some_and(|(old, _)| !old.is(state)));
        let until = match &slot.shown {
            None => now,
            Some((shown, _)) if shown.is(state) => return superseded,
            Some((shown, at)) => {
                let grace = view
                    .error_bound
                    .map_or(Some(Duration::ZERO), |bound| time_within_bound(shown, state, bound));
                let Some(grace) = grace else { return superseded + 1 };
                (now + grace).max(*at + view.interval(state.header()))
            }
        };
        match replaced {
            _ if until > now => self.queues.put(slot, state.clone(), Place::Held { until }),
            Some((_, Place::Ready { due, .. })) => self.queues.make_ready(slot, state.clone(), due),
            _ => self.queues.make_ready(slot, state.clone(), now),
        }
        superseded
    }

    /// Notes that a state went to the peer by another queue.
    pub(crate) fn bypassed(&mut self, state: &Entity, now: Instant) {
        self.forget(state.id());
        self.slots.insert(state.id(), Slot { shown: Some((state.clone(), now)), waiting: None });
    }

    pub(crate) fn has_shown(&self, state: &Entity) -> bool {
        let slot = self.slots.get(&state.id()).filter(|slot| slot.waiting.is_none());
        slot.and_then(|slot| slot.shown.as_ref()).is_some_and(|(shown, _)| shown.is(state))
    }

    /// Takes an entity out of the peer's picture, if it is there.
    pub(crate) fn hide(&mut self, id: u64, change: Change, now: Instant) {
        let Some(slot) = self.slots.get_mut(&id) else { return };
        self.queues.withdraw(slot);
        match &slot.shown {
            Some((shown, _)) => {
                let ending = shown.ending(change);
                self.queues.make_ready(slot, ending, now);
            }
            None => _ = self.slots.remove(&id),
        }
    }

    /// Drops an entity without telling the peer.
    pub(crate) fn forget(&mut self, id: u64) {
        if let Some(mut slot) = self.slots.remove(&id) {
            self.queues.withdraw(&mut slot);
        }
    }

    /// The record that should go next, which now counts as sent.
    pub(crate) fn pop(&mut self, now: Instant) -> Option<Entity> {
        while let Some(&(until, id)) = self.queues.held.first()
            && until <= now
        {
            let slot = self.slots.get_mut(&id)?;
            let (record, _) = self.queues.withdraw(slot)?;
            self.queues.make_ready(slot, record, now);
        }
        let id = match *self.queues.by_due.first()? {
            (due, id) if due <= now => id,
            _ => self.queues.by_priority.first()?.2,
        };
        let slot = self.slots.get_mut(&id)?;
        let (record, _) = self.queues.withdraw(slot)?;
        if record.is_state() {
            slot.shown = Some((record.clone(), now));
        } else {
            self.slots.remove(&id);
        }
        Some(record)
    }

    /// When the first held record becomes ready.
    pub(crate) fn next_release(&self) -> Option<Instant> {
        self.queues.held.first().map(|&(until, _)| until)
    }

    pub(crate) fn entities(&self) -> impl ExactSizeIterator<Item = u64> + '_ {
        self.slots.keys().copied()
    }
}

/// How much longer dead reckoning from `shown` stays within `bound` of dead reckoning from
/// `latest`; `None` is for ever. Looking ahead matters, since `latest` may be the last update.
fn time_within_bound(shown: &Entity, latest: &Entity, bound: f64) -> Option<Duration> {
    let (Some(old), Some(new)) = (shown.header().fields, latest.header().fields) else {
        return Some(Duration::ZERO);
    };
    let predicted = shown.position_at(new.time_us)?;
    let error = [0, 1, 2].map(|i| new.position[i] - predicted[i]);
    let drift = [0, 1, 2].map(|i| f64::from(new.velocity[i]) - f64::from(old.velocity[i]));
    let dot = |a: [f64; 3], b: [f64; 3]| a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

    // The positive root of |error + drift·t|² = bound².
    let (a, b, c) = (dot(drift, drift), dot(error, drift), dot(error, error) - bound * bound);
    let only_moved = (old.kind, old.force, old.priority) == (new.kind, new.force, new.priority)
        && shown.body() == latest.body();
    if !(only_moved && c <= 0.0 && a.is_finite()) {
        return Some(Duration::ZERO);
    }
    let seconds = ((b * b - a * c).sqrt() - b) / a;
    (a > 0.0).then(|| Duration::try_from_secs_f64(seconds).unwrap_or_default().min(LONGEST_HOLD))
}
