//! An update's way from the application into the bundles: alone, or by way of the stage.

use gak::{HostId, Tag};
use gak_channels::record::{Fragment, Record, Simple, Stamp};

use crate::lanes::Lanes;
use crate::routes::Route;
use crate::{Addresser, Backpressure};

/// The bytes of a [`Stamp::Numbered`].
const NUMBER_LEN: usize = size_of::<u32>();

impl Addresser {
    /// Queues an update in a few instructions if it can, as it can most of a burst's. That never
    /// makes the addresser [ripe](Self::is_ripe).
    #[inline(always)]
    pub fn continue_burst(&mut self, tag: Tag, payload: &[u8], kind: Simple) -> bool {
        self.stage.push(tag, payload, kind)
    }

    /// Opens the stage anew with this update, if that is worth it and there is room. The first of
    /// a burst, or of its kind, goes alone.
    #[inline(always)]
    fn restage(&mut self, tag: Tag, payload: &[u8], kind: Simple) -> bool {
        if self.burst.replace(kind) != Some(kind) || !self.stage.suits(payload) {
            return false;
        }
        let allowance = match kind {
            Simple::BestEffort => usize::MAX,
            Simple::Reliable => self.reliable.headroom(),
        };
        self.stage.open(kind, allowance);
        self.stage.push(tag, payload, kind)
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
        self.updates += stage.len() as u64;
    }

    /// Routes what is staged. It comes before anything that could overtake those updates, or
    /// change who gets them.
    #[inline]
    pub(crate) fn clear_stage(&mut self) {
        if !self.stage.is_empty() {
            self.route_staged();
        }
        self.stage.close();
    }

    /// Queues a best-effort update for all who want it, sparing `skip` where that is cheaper.
    pub fn publish(
        &mut self,
        tag: Tag,
        payload: &[u8],
        skip: &[HostId],
    ) -> Result<(), Backpressure> {
        if skip.is_empty() && self.continue_burst(tag, payload, Simple::BestEffort) {
            return Ok(());
        }
        self.clear_stage();
        self.lanes.admit()?;
        if skip.is_empty() && self.restage(tag, payload, Simple::BestEffort) {
            return Ok(());
        }
        let found = self.router.find(tag, skip);
        let (route, room) = (found.route(), self.lanes.room(NUMBER_LEN));
        for_each_record(tag, payload, room, &mut self.large_updates, |record| {
            send(route, record, &mut self.numbered, &mut self.lanes);
            self.oracle_accesses += route.oracle_accesses;
        });
        found.count();
        self.updates += 1;
        Ok(())
    }

    /// Queues a reliable update for all who want it.
    pub fn publish_reliable(&mut self, tag: Tag, payload: &[u8]) -> Result<(), Backpressure> {
        if self.continue_burst(tag, payload, Simple::Reliable) {
            return Ok(());
        }
        self.clear_stage();
        self.lanes.admit()?;
        if self.restage(tag, payload, Simple::Reliable) {
            return Ok(());
        }
        let found = self.router.find(tag, &[]);
        let route = found.route();
        self.reliable.admit(route, payload.len())?;
        let room = self.lanes.room_for_list(route.wanted.len());
        for_each_record(tag, payload, room, &mut self.large_updates, |record| {
            self.reliable.send(route, record, &mut self.lanes);
            self.oracle_accesses += route.oracle_accesses;
        });
        found.count();
        self.updates += 1;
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
