//! From positions to a trace.

use std::time::Duration;

use foldhash::HashMap;
use gak::{Tag, TagSet};
use gak_interest::{Area, Fuzz, Grid, Interest};

use super::Entity;
use crate::error::{in_range, positive};
use crate::{Event, InputError, Op, Trace, TraceBuilder};

/// A frame is a second. Subscriptions change at its start, and its updates keep clear of both
/// ends, so that on a local network none races a subscription.
const FRAME_US: u64 = 1_000_000;
const FIRST_UPDATE_US: u64 = 100_000;
const UPDATES_SPAN_US: u64 = 850_000;
/// The widest sensor, in cells. A trace has a row for every cell that a host subscribes to.
const MAX_RADIUS_CELLS: f64 = 2000.0;

/// The shape of a grid's cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cells {
    /// Squares, sized by their side.
    Square,
    /// Hexagons, sized from centre to corner.
    Hex,
}

/// How positions become tags and updates.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tracing {
    /// The shape of a cell.
    pub cells: Cells,
    /// The size of a cell, in metres.
    pub cell_m: f64,
    /// Updates that each entity publishes a second.
    pub rate: u32,
    /// Widens each area by how far entities can move while a subscription takes this long.
    pub fuzz: Option<Duration>,
}

impl Default for Tracing {
    fn default() -> Self {
        Self { cells: Cells::Square, cell_m: 2000.0, rate: 1, fuzz: None }
    }
}

/// Turns positions, given once a second, into a [`Trace`].
///
/// An entity publishes on the tag of its cell, and its host subscribes to every cell within its
/// range.
#[derive(Debug)]
pub(crate) struct Tracer {
    tracing: Tracing,
    grid: Grid,
    interests: Vec<Interest>,
    /// The last frame in which each entity was on each host.
    present: HashMap<(u16, u32), u64>,
    frame: u64,
    rows: u64,
    builder: TraceBuilder,
}

impl Tracer {
    /// Starts an empty trace.
    pub(crate) fn new(tracing: &Tracing) -> Result<Self, InputError> {
        positive("the cell size", tracing.cell_m)?;
        in_range("the rate", tracing.rate.into(), 1.0..=10_000.0)?;
        let grid = match tracing.cells {
            Cells::Square => Grid::square(tracing.cell_m),
            Cells::Hex => Grid::hexagons(tracing.cell_m),
        };
        let (tracing, grid) = (tracing.clone(), grid.map_err(InputError::new)?);
        Ok(Self {
            tracing,
            grid,
            interests: Default::default(),
            present: Default::default(),
            frame: 0,
            rows: 0,
            builder: Default::default(),
        })
    }

    /// The tag on which an entity publishes.
    pub(crate) fn tag(&self, entity: &Entity) -> Tag {
        self.grid.tag([entity.x, entity.y])
    }

    /// Adds the next second. An entity that is not listed is absent, and wants nothing.
    pub(crate) fn frame(&mut self, entities: &[Entity]) -> Result<(), InputError> {
        self.place(entities)?;
        let start_us = self.frame * FRAME_US;
        for host in 0..self.interests.len() {
            let changes = self.interests[host].commit();
            self.change(start_us, host as u64, Op::Sub, &changes.joined)?;
            self.change(start_us, host as u64, Op::Unsub, &changes.left)?;
        }
        let updates = entities.len() as u64 * u64::from(self.tracing.rate);
        self.reserve(updates)?;
        for (entity, turn) in entities.iter().cycle().zip(0..updates) {
            let time_us = start_us + FIRST_UPDATE_US + turn * UPDATES_SPAN_US / updates;
            let (host, tag) = (entity.host.into(), self.tag(entity));
            self.builder.push(Event { time_us, host, op: Op::Pub, tag })?;
        }
        self.frame += 1;
        Ok(())
    }

    /// The trace.
    pub(crate) fn finish(self) -> Trace {
        self.builder.finish()
    }

    fn place(&mut self, entities: &[Entity]) -> Result<(), InputError> {
        let speed = |entity: &Entity| entity.velocity[0].hypot(entity.velocity[1]);
        let fuzz = self.tracing.fuzz.map(|latency| {
            let top_speed = entities.iter().map(speed).fold(0.0, f64::max);
            let period = Duration::from_micros(FRAME_US);
            (
                Fuzz::new(top_speed, period).latency(latency),
                top_speed * (latency + 5 * period).as_secs_f64(),
            )
        });
        for entity in entities {
            let Entity { id, host, x, y, range_m, .. } = *entity;
            let cells =
                (range_m + 2.0 * fuzz.map_or(0.0, |(_, widest_m)| widest_m)) / self.tracing.cell_m;
            in_range("a sensor's radius, in cells,", cells, 0.0..=MAX_RADIUS_CELLS)?;
            in_range("a host's number", host.into(), 0.0..=Trace::MAX_HOSTS as f64 - 1.0)?;
            if !(x + y).is_finite() {
                return Err(InputError::new(format!("entity {id} is at ({x}, {y})")));
            }
            while self.interests.len() <= host.into() {
                self.interests.push(Interest::new(self.grid.clone()));
            }
            let area = match fuzz {
                Some((fuzz, _)) => fuzz.area([x, y], range_m, speed(entity)),
                None => Area::circle([x, y], range_m),
            };
            self.interests[usize::from(host)].place(id.into(), area);
            self.present.insert((host, id), self.frame);
        }
        for ((host, id), _) in self.present.extract_if(|_, frame| *frame != self.frame) {
            self.interests[usize::from(host)].remove(id.into());
        }
        Ok(())
    }

    fn change(&mut self, time_us: u64, host: u64, op: Op, tags: &TagSet) -> Result<(), InputError> {
        self.reserve(tags.len())?;
        let mut tags = tags.ranges().flat_map(|range| range.start().0..=range.end().0);
        tags.try_for_each(|tag| self.builder.push(Event { time_us, host, op, tag: Tag(tag) }))
    }

    /// Refuses rows that would pass the limit before any memory goes to them.
    fn reserve(&mut self, rows: u64) -> Result<(), InputError> {
        self.rows = self.rows.saturating_add(rows);
        fits(self.rows)
    }
}

pub(super) fn fits(rows: u64) -> Result<(), InputError> {
    if rows <= Trace::MAX_ROWS as u64 {
        return Ok(());
    }
    Err(InputError::new(format!(
        "the trace would pass the limit of {} rows; use fewer seconds, entities or updates, \
         or larger cells",
        Trace::MAX_ROWS
    )))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::Paintball;

    #[test]
    fn a_host_is_subscribed_to_every_entity_in_range_of_its_own() {
        let rules = Paintball {
            entities: 200,
            hosts: 4,
            unit_size: 10,
            side_m: 20_000.0,
            fast: 0.1,
            ..Paintball::default()
        };
        for cells in [Cells::Square, Cells::Hex] {
            let tracing = Tracing { cells, ..Tracing::default() };
            let mut game = rules.start().unwrap();
            let mut tracer = Tracer::new(&tracing).unwrap();
            for _ in 0..5 {
                game.step(Duration::from_secs(20));
                tracer.frame(game.entities()).unwrap();
            }
            let tags: Vec<_> = game.entities().iter().map(|entity| tracer.tag(entity)).collect();
            let mut wanted = HashSet::new();
            for event in tracer.finish().events() {
                match event.op {
                    Op::Sub => assert!(wanted.insert((event.host, event.tag))),
                    Op::Unsub => assert!(wanted.remove(&(event.host, event.tag))),
                    Op::Pub => {}
                }
            }
            for watcher in game.entities() {
                for (seen, tag) in game.entities().iter().zip(&tags) {
                    let in_range =
                        (seen.x - watcher.x).hypot(seen.y - watcher.y) <= watcher.range_m;
                    assert!(!in_range || wanted.contains(&(watcher.host.into(), *tag)));
                }
            }
        }
    }
}
