//! What one simulator has shown of itself, and so what it listens to.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use gak::{Tag, TagSet};
use gak_interest::{Area, Changes, Grid, Interest, Point};

use super::Options;
use super::pdu::{EntityId, Pdu, RadioId, Subject};
use super::tags::{self, BY_PLACE, LANES, Lane};

/// IEEE 1278.1 gives up on an entity after this many heartbeats.
const TIMEOUT_HEARTBEATS: f64 = 2.4;
/// That many of the minute-long heartbeats of an entity or a radio at rest in version 7.
const TIMEOUT_AT_REST: Duration = Duration::from_secs(144);
/// Allowed for a subscription to become live, and for a heartbeat that is a little late.
const LATENCY_S: f64 = 0.25;
/// The most entities, and the most radios, of one simulator.
const MAX_KNOWN: usize = 200_000;

pub(super) struct Listener {
    options: Options,
    interest: Interest,
    /// Dense, since every PDU from the cluster is measured against them.
    sensors: Vec<Sensor>,
    slots: HashMap<EntityId, usize>,
    /// The sensor that was in range last time, and so is the likeliest next time.
    last_hit: usize,
    radios: HashMap<RadioId, Radio>,
    /// When the simulator last sent in each exercise.
    spoken: BTreeMap<u8, Duration>,
    /// The subscriptions that follow from the exercises and the options alone.
    standing: TagSet,
}

struct Sensor {
    id: EntityId,
    at: Point,
    /// Its range, and how far it can move before its next PDU and another's have both been sent.
    reach_m: f64,
    expires: Duration,
}

struct Radio {
    net: Tag,
    band: RangeInclusive<Tag>,
    expires: Duration,
}

/// The simulator has more entities or radios than a gateway keeps.
pub(super) struct Full;

impl Listener {
    pub(super) fn new(options: Options) -> Self {
        let interest = Interest::new(tags::grid());
        let mut new = Self {
            options,
            interest,
            sensors: Default::default(),
            slots: Default::default(),
            last_hit: Default::default(),
            radios: Default::default(),
            spoken: Default::default(),
            standing: Default::default(),
        };
        new.restate();
        new
    }

    pub(super) fn grid(&self) -> &Grid {
        self.interest.grid()
    }

    pub(super) fn commit(&mut self) -> Changes {
        self.interest.commit()
    }

    pub(super) fn entities(&self) -> usize {
        self.sensors.len()
    }

    /// Where one of the simulator's own entities is.
    pub(super) fn place_of(&self, entity: EntityId) -> Option<Point> {
        self.slots.get(&entity).map(|&slot| self.sensors[slot].at)
    }

    /// The net to which one of the simulator's own radios is tuned.
    pub(super) fn net_of(&self, radio: RadioId) -> Option<Tag> {
        self.radios.get(&radio).map(|radio| radio.net)
    }

    pub(super) fn hears(&self, exercise: u8) -> bool {
        let Options { exercises, areas, everything, .. } = &self.options;
        if !exercises.is_empty() {
            return exercises.contains(&exercise);
        }
        // A simulator that is silent until it is told to start must hear that, in any exercise.
        let any = *everything || !areas.is_empty() || self.spoken.is_empty();
        any || self.spoken.contains_key(&exercise)
    }

    /// Whether something at `at` could come within range before it next reports.
    pub(super) fn senses(&mut self, exercise: u8, at: Point, speed_m_s: f64) -> bool {
        let margin_m = speed_m_s * self.lead_s();
        let near = |centre: Point, reach_m: f64| centre.distance(at) <= reach_m + margin_m;
        let Options { everything, areas, .. } = &self.options;
        if *everything || areas.iter().any(|&(centre, radius_m)| near(centre, radius_m)) {
            return true;
        }
        let sees = |own: &Sensor| near(own.at, own.reach_m) && own.id.exercise() == exercise;
        self.sensors.get(self.last_hit).is_some_and(sees)
            || self.sensors.iter().position(sees).inspect(|&hit| self.last_hit = hit).is_some()
    }

    /// Takes note of one of the simulator's PDUs.
    pub(super) fn learn(&mut self, now: Duration, pdu: Pdu, subject: Subject) -> Result<(), Full> {
        let exercise = pdu.exercise();
        if self.spoken.insert(exercise, now).is_none() {
            self.restate();
        }
        match subject {
            Subject::Entity { id, active: false, .. } => self.forget(id),
            Subject::Entity { id, at, speed_m_s, .. } => {
                let at_rest = pdu.version() == 7 && speed_m_s == 0.0;
                self.place(id, at, speed_m_s, now + self.timeout(at_rest))?;
            }
            Subject::Transmitter { radio, frequency_hz, bandwidth_hz } => {
                if self.radios.len() >= MAX_KNOWN && !self.radios.contains_key(&radio) {
                    return Err(Full);
                }
                let (net, half_hz) = (|hz| tags::net(exercise, hz), bandwidth_hz / 2);
                let band = net(frequency_hz.saturating_sub(half_hz))
                    ..=net(frequency_hz.saturating_add(half_hz));
                self.interest.hold(band.clone());
                let tuned = Radio { net: net(frequency_hz), band, expires: now + TIMEOUT_AT_REST };
                if let Some(old) = self.radios.insert(radio, tuned) {
                    self.interest.release(old.band);
                }
            }
            Subject::Radio(radio) => {
                self.radios.entry(radio).and_modify(|radio| radio.expires = now + TIMEOUT_AT_REST);
            }
            Subject::Effect { .. } | Subject::Other => {}
        }
        Ok(())
    }

    /// Forgets the entities, radios and exercises that have been silent too long.
    pub(super) fn expire(&mut self, now: Duration) {
        let silent = self.sensors.iter().filter(|sensor| sensor.expires <= now);
        for id in silent.map(|sensor| sensor.id).collect::<Vec<_>>() {
            self.forget(id);
        }
        for (_, radio) in self.radios.extract_if(|_, radio| radio.expires <= now) {
            self.interest.release(radio.band);
        }
        if self.spoken.len() > 1 {
            let known = self.slots.keys().chain(self.radios.keys().map(|(entity, _)| entity));
            let in_use: HashSet<_> = known.map(|entity| entity.exercise()).collect();
            let (before, timeout) = (self.spoken.len(), self.timeout(false));
            let latest = self.spoken.values().max().copied();
            self.spoken.retain(|exercise, &mut last| {
                in_use.contains(exercise) || now < last + timeout || Some(last) == latest
            });
            if self.spoken.len() < before {
                self.restate();
            }
        }
    }

    fn place(
        &mut self,
        id: EntityId,
        at: Point,
        speed_m_s: f64,
        expires: Duration,
    ) -> Result<(), Full> {
        let moves_m = speed_m_s * self.lead_s();
        let sensor = Sensor { id, at, reach_m: self.options.range_m + 2.0 * moves_m, expires };
        let areas = self.areas(id.exercise(), at, sensor.reach_m).map(|area| area.slack(moves_m));
        match self.slots.get(&id) {
            Some(&slot) => self.sensors[slot] = sensor,
            None if self.sensors.len() >= MAX_KNOWN => return Err(Full),
            None => {
                self.slots.insert(id, self.sensors.len());
                self.sensors.push(sensor);
                self.interest.hold(tags::target(id)..=tags::target(id));
            }
        }
        self.interest.place_all(id.0, areas);
        Ok(())
    }

    fn forget(&mut self, id: EntityId) {
        let Some(slot) = self.slots.remove(&id) else { return };
        self.sensors.swap_remove(slot);
        if let Some(moved) = self.sensors.get(slot) {
            self.slots.insert(moved.id, slot);
        }
        self.interest.remove(id.0);
        self.interest.release(tags::target(id)..=tags::target(id));
    }

    fn areas(&self, exercise: u8, centre: Point, reach_m: f64) -> [Area; 2] {
        BY_PLACE.map(|(lane, top_speed_m_s)| {
            Area::circle(centre, reach_m + top_speed_m_s * self.lead_s())
                .class(lane.class(exercise))
        })
    }

    fn restate(&mut self) {
        let Options { exercises, areas, everything, nets_hz, .. } = &self.options;
        let mut ranges = Vec::new();
        for exercise in (0..=u8::MAX).filter(|&exercise| self.hears(exercise)) {
            let nets = nets_hz.iter().map(|&hz| tags::net(exercise, hz));
            ranges.extend(nets.map(|net| net..=net).chain([Lane::All.tags(exercise)]));
            if *everything {
                ranges.extend(LANES.map(|lane| lane.tags(exercise)));
            } else if !areas.is_empty() && exercises.is_empty() {
                // The same cells in 256 exercises would be too many ranges; `senses` does the rest.
                ranges.extend(BY_PLACE.map(|(lane, _)| lane.tags(exercise)));
            } else {
                for area in areas.iter().flat_map(|&(at, radius)| self.areas(exercise, at, radius))
                {
                    ranges.extend(self.grid().tags(area).ranges());
                }
            }
        }
        self.standing.ranges().for_each(|tags| self.interest.release(tags));
        self.standing = ranges.into_iter().collect();
        self.standing.ranges().for_each(|tags| self.interest.hold(tags));
    }

    fn lead_s(&self) -> f64 {
        self.options.heartbeat.as_secs_f64() + LATENCY_S
    }

    fn timeout(&self, at_rest: bool) -> Duration {
        let usual = self.options.heartbeat.mul_f64(TIMEOUT_HEARTBEATS);
        self.options.timeout.unwrap_or(if at_rest { usual.max(TIMEOUT_AT_REST) } else { usual })
    }
}
