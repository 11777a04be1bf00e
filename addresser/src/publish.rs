//! An update's way from the application into the bundles: alone, or by way of the stage.

use gak::{HostId, Tag};
use gak_channels::record::{Fragment, Record, Simple, Stamp};

use crate::backlog::weight;
use crate::lanes::Lanes;
use crate::router::Route;
use crate::{Addresser, Backpressure};

/// The bytes of a [`Stamp::Numbered`].
const NUMBER_LEN: usize = size_of::<u32>();

impl Addresser {
    /// Queues a best-effort update for all who want it, sparing `skip` where that is cheaper.
    #[inline(always)]
    pub fn publish(
        &mut self,
        tag: Tag,
        payload: &[u8],
        skip: &[HostId],
    ) -> Result<(), Backpressure> {
        self.lanes.admit()?;
        if self.suits_stage(payload, Simple::BestEffort) && skip.is_empty() {
            self.stage(tag, payload, Simple::BestEffort);
        } else {
            self.publish_alone(tag, payload, skip);
        }
        self.updates += 1;
        Ok(())
    }

    /// Queues a reliable update for all who want it.
    #[inline(always)]
    pub fn publish_reliable(&mut self, tag: Tag, payload: &[u8]) -> Result<(), Backpressure> {
        self.lanes.admit()?;
        let weight = self.stage.wire_len() + weight(payload.len());
        if self.suits_stage(payload, Simple::Reliable) && self.reliable.admits_any(weight) {
            self.stage(tag, payload, Simple::Reliable);
        } else {
            self.publish_reliable_alone(tag, payload)?;
        }
        self.updates += 1;
        Ok(())
    }

    /// The first of a burst, or of its kind, goes alone, and sets the stage for more like it.
    #[inline(always)]
    fn suits_stage(&self, payload: &[u8], kind: Simple) -> bool {
        self.in_burst && self.stage.kind() == kind && payload.len() <= self.staged_len
    }

    #[inline(always)]
    fn stage(&mut self, tag: Tag, payload: &[u8], kind: Simple) {
        if self.stage.push(tag, payload, kind) {
            self.route_staged();
        }
    }

    fn route_staged(&mut self) {
        let Self { stage, router, lanes, reliable, numbered, oracle_accesses, .. } = self;
        router.route_all(stage.tags(), |route, updates| {
            let run = stage.run(updates);
            *oracle_accesses += route.oracle_accesses * run.len() as u64;
            if stage.kind() == Simple::Reliable {
                reliable.send_run(route, run, lanes);
            } else if route.may_overlap {
                run.for_each(|record| send(route, &record, numbered, lanes));
            } else {
                route.legs.iter().for_each(|leg| lanes.write_run(leg.lane, run.clone()));
            }
        });
        stage.clear();
    }

    /// Routes what is staged. It comes before anything that could overtake those updates, or
    /// change who gets them.
    #[inline]
    pub(crate) fn clear_stage(&mut self) {
        if !self.stage.is_empty() {
            self.route_staged();
        }
    }

    fn set_stage(&mut self, kind: Simple) {
        self.clear_stage();
        self.stage.set_kind(kind);
        self.in_burst = true;
    }

    fn publish_alone(&mut self, tag: Tag, payload: &[u8], skip: &[HostId]) {
        self.set_stage(Simple::BestEffort);
        let found = self.router.find(tag, skip);
        let (route, room) = (found.route(), self.lanes.room(NUMBER_LEN));
        for_each_record(tag, payload, room, &mut self.large_updates, |record| {
            send(route, record, &mut self.numbered, &mut self.lanes);
            self.oracle_accesses += route.oracle_accesses;
        });
        found.count();
    }

    fn publish_reliable_alone(&mut self, tag: Tag, payload: &[u8]) -> Result<(), Backpressure> {
        self.set_stage(Simple::Reliable);
        let found = self.router.find(tag, &[]);
        let route = found.route();
        self.reliable.admit(route, payload.len())?;
        let room = self.lanes.room_for_list(route.wanted.len());
        for_each_record(tag, payload, room, &mut self.large_updates, |record| {
            self.reliable.send(route, record, &mut self.lanes);
            self.oracle_accesses += route.oracle_accesses;
        });
        found.count();
        Ok(())
    }
}

/// Writes a best-effort record to each lane of its route.
#[inline(always)]
fn send(route: &Route, record: &Record<'_>, numbered: &mut u32, lanes: &mut Lanes) {
    if route.may_overlap {
        *numbered = numbered.wrapping_add(1);
        for leg in &route.legs {
            lanes.write(leg.lane, record, Stamp::Numbered(*numbered));
        }
    } else {
        for leg in &route.legs {
            lanes.write(leg.lane, record, Stamp::None);
        }
    }
}

/// Gives `each` an update whole, or in fragments if it is longer than `room`.
#[inline(always)]
fn for_each_record(
    tag: Tag,
    payload: &[u8],
    room: usize,
    large_updates: &mut u32,
    mut each: impl FnMut(&Record<'_>),
) {
    if payload.len() <= room {
        return each(&Record { tag, fragment: None, payload });
    }
    *large_updates = large_updates.wrapping_add(1);
    let (update, total, step) = (*large_updates, payload.len() as u32, room - Record::FRAGMENT_LEN);
    for (payload, offset) in payload.chunks(step).zip((0..total).step_by(step)) {
        each(&Record { tag, fragment: Some(Fragment { update, total, offset }), payload });
    }
}
