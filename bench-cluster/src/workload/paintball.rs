//! Paintball: units of hunters and hunted on a square field.

use std::f64::consts::TAU;
use std::time::Duration;

use fastrand::Rng;
use foldhash::HashMap;

use super::{Entity, Placement, Role};
use crate::error::{in_range, positive};
use crate::{InputError, Trace};

/// Units for each place that units gather around.
const UNITS_PER_OBJECTIVE: usize = 10;
/// Units in a square that a search looks at, so that a crowd does not make a step quadratic.
const CANDIDATES: usize = 32;
/// A hunted unit this close to a hunter is painted, and sits out for a while.
const PAINT_RANGE_M: f64 = 200.0;
const PAINTED_S: f64 = 60.0;

/// How units choose their way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Behaviour {
    /// Hunters close on the nearest hunted unit in sensor range, which flees. Others wander.
    Chase,
    /// Every unit wanders.
    Wander,
    /// No unit moves. Fast movers still fly.
    Parked,
}

/// The rules of a game. Change the fields of the default, then [`start`](Self::start).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Paintball {
    /// Entities of every kind.
    pub entities: u32,
    /// Hosts that simulate them.
    pub hosts: u16,
    /// How entities are shared among hosts.
    pub placement: Placement,
    /// The side of the field, in metres.
    pub side_m: f64,
    /// Entities that move together.
    pub unit_size: u32,
    /// How far from its centre a unit's entities stand, in metres.
    pub unit_radius_m: f64,
    /// How units choose their way.
    pub behaviour: Behaviour,
    /// The share of units that hunt, from 0 to 1.
    pub hunters: f64,
    /// A hunter's speed, in metres a second.
    pub hunter_speed: f64,
    /// The speed of the hunted, in metres a second.
    pub hunted_speed: f64,
    /// A hunter's sensor radius, in metres.
    pub hunter_range_m: f64,
    /// The sensor radius of the hunted, in metres.
    pub hunted_range_m: f64,
    /// The share of entities that fly straight and alone, from 0 to 1.
    pub fast: f64,
    /// A fast mover's speed, in metres a second.
    pub fast_speed: f64,
    /// A fast mover's sensor radius, in metres.
    pub fast_range_m: f64,
    /// How many of the entities are fixed wide-area sensors.
    pub wide: u32,
    /// A wide-area sensor's radius, as a share of the field's side.
    pub wide_range: f64,
    /// The same seed plays the same game.
    pub seed: u64,
}

impl Default for Paintball {
    fn default() -> Self {
        Self {
            entities: 2000,
            hosts: 16,
            placement: Placement::Unit,
            side_m: 100_000.0,
            unit_size: 25,
            unit_radius_m: 800.0,
            behaviour: Behaviour::Chase,
            hunters: 0.5,
            hunter_speed: 15.0,
            hunted_speed: 12.0,
            hunter_range_m: 5000.0,
            hunted_range_m: 4000.0,
            fast: 0.0,
            fast_speed: 300.0,
            fast_range_m: 10_000.0,
            wide: 0,
            wide_range: 0.33,
            seed: 1,
        }
    }
}

impl Paintball {
    /// The most entities in a game.
    const MAX_ENTITIES: u32 = 5_000_000;

    /// Lays out the field, unless a rule is out of range.
    pub fn start(&self) -> Result<Game, InputError> {
        self.check()?;
        let mut game = Game {
            rules: self.clone(),
            rng: Rng::with_seed(self.seed),
            units: Vec::new(),
            members: Vec::new(),
            entities: Vec::new(),
        };
        let fast = (f64::from(self.entities - self.wide) * self.fast).round() as u32;
        let ground = self.entities - self.wide - fast;
        let units = ground.div_ceil(self.unit_size);
        let objectives = (units as usize).div_ceil(UNITS_PER_OBJECTIVE);
        let spread_m = self.side_m / 4.0 / (objectives as f64).sqrt();
        let objectives: Vec<_> = (0..objectives).map(|_| game.anywhere()).collect();
        for unit in 0..units {
            let [x, y] = objectives[game.rng.usize(..objectives.len())];
            let [dx, dy] = within(&mut game.rng, spread_m);
            let role = if game.rng.f64() < self.hunters { Role::Hunter } else { Role::Hunted };
            game.add(role, [x + dx, y + dy], self.unit_size.min(ground - unit * self.unit_size));
        }
        for (role, count) in [(Role::Fast, fast), (Role::Sensor, self.wide)] {
            for _ in 0..count {
                let at = game.anywhere();
                game.add(role, at, 1);
            }
        }
        game.place_entities();
        Ok(game)
    }

    pub(super) fn check(&self) -> Result<(), InputError> {
        positive("the field's side", self.side_m)?;
        let limits = [
            ("entities", self.entities.into(), 1.0, Self::MAX_ENTITIES.into()),
            ("hosts", self.hosts.into(), 1.0, Trace::MAX_HOSTS as f64),
            ("the unit size", self.unit_size.into(), 1.0, Self::MAX_ENTITIES.into()),
            ("wide-area sensors", self.wide.into(), 0.0, self.entities.into()),
            ("the share of hunters", self.hunters, 0.0, 1.0),
            ("the share of fast movers", self.fast, 0.0, 1.0),
            ("a wide-area sensor's share of the side", self.wide_range, 0.0, 2.0),
            ("the field's side", self.side_m, 0.0, 4e7),
            ("a unit's radius", self.unit_radius_m, 0.0, 4e7),
            ("a hunter's speed", self.hunter_speed, 0.0, 1e5),
            ("the speed of the hunted", self.hunted_speed, 0.0, 1e5),
            ("a fast mover's speed", self.fast_speed, 0.0, 1e5),
            ("a hunter's range", self.hunter_range_m, 0.0, 4e7),
            ("the range of the hunted", self.hunted_range_m, 0.0, 4e7),
            ("a fast mover's range", self.fast_range_m, 0.0, 4e7),
        ];
        limits
            .into_iter()
            .try_for_each(|(name, value, least, most)| in_range(name, value, least..=most))
    }

    /// The speed and the sensor radius of a role.
    fn abilities(&self, role: Role) -> (f64, f64) {
        let moving = f64::from(self.behaviour != Behaviour::Parked);
        match role {
            Role::Hunter => (moving * self.hunter_speed, self.hunter_range_m),
            Role::Hunted | Role::Track => (moving * self.hunted_speed, self.hunted_range_m),
            Role::Fast => (self.fast_speed, self.fast_range_m),
            Role::Sensor => (0.0, self.wide_range * self.side_m),
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Unit {
    role: Role,
    at: [f64; 2],
    heading: f64,
    painted_s: f64,
}

/// A game of [`Paintball`] under way.
#[derive(Clone, Debug)]
pub struct Game {
    rules: Paintball,
    rng: Rng,
    units: Vec<Unit>,
    /// For each entity, its unit and its place in the formation.
    members: Vec<(u32, [f64; 2])>,
    entities: Vec<Entity>,
}

impl Game {
    /// Where everyone is. An entity's `id` is its index.
    pub fn entities(&self) -> &[Entity] {
        &self.entities
    }

    /// Moves everyone on by `span`.
    pub fn step(&mut self, span: Duration) {
        let (seconds, side_m) = (span.as_secs_f64(), self.rules.side_m);
        let opponents = self.nearest_opponents();
        for (unit, opponent) in self.units.iter_mut().zip(opponents) {
            if unit.painted_s > 0.0 {
                unit.painted_s -= seconds;
                continue;
            }
            match (unit.role, opponent) {
                (Role::Hunter, Some([dx, dy])) => unit.heading = dy.atan2(dx),
                (Role::Hunted, Some([dx, dy])) if dx.hypot(dy) < PAINT_RANGE_M => {
                    unit.painted_s = PAINTED_S;
                }
                (Role::Hunted, Some([dx, dy])) => unit.heading = (-dy).atan2(-dx),
                (Role::Fast, _) => {}
                _ => unit.heading += (self.rng.f64() - 0.5) * 0.3 * seconds.sqrt(),
            }
            let stride_m = self.rules.abilities(unit.role).0 * seconds;
            let [x, y] = unit.at;
            let [x, y] = [x + stride_m * unit.heading.cos(), y + stride_m * unit.heading.sin()];
            if !(0.0..=side_m).contains(&x) {
                unit.heading = TAU / 2.0 - unit.heading;
            }
            if !(0.0..=side_m).contains(&y) {
                unit.heading = -unit.heading;
            }
            unit.at = [x.clamp(0.0, side_m), y.clamp(0.0, side_m)];
        }
        self.place_entities();
    }

    /// For each unit, the way to the nearest unit of the other side that it senses.
    fn nearest_opponents(&self) -> Vec<Option<[f64; 2]>> {
        let rules = &self.rules;
        let square_m = rules.hunter_range_m.max(rules.hunted_range_m).max(1.0);
        let square = |unit: &Unit| unit.at.map(|metres| (metres / square_m) as i64);
        let plays = |unit: &&Unit| {
            let side = matches!(unit.role, Role::Hunter | Role::Hunted);
            side && unit.painted_s <= 0.0 && rules.behaviour == Behaviour::Chase
        };
        let mut squares: HashMap<_, Vec<[f64; 2]>> = HashMap::default();
        for unit in self.units.iter().filter(plays) {
            squares.entry((unit.role == Role::Hunter, square(unit))).or_default().push(unit.at);
        }
        let nearest = |unit: &Unit| {
            let ([column, row], [x, y]) = (square(unit), unit.at);
            let around = (0..9).map(|n| [column + n % 3 - 1, row + n / 3 - 1]);
            let others = around.filter_map(|at| squares.get(&(unit.role != Role::Hunter, at)));
            let ways = others.flat_map(|units| units.iter().take(CANDIDATES));
            let squared = |[dx, dy]: &[f64; 2]| dx * dx + dy * dy;
            ways.map(|[to_x, to_y]| [to_x - x, to_y - y])
                .min_by(|a, b| squared(a).total_cmp(&squared(b)))
                .filter(|way| squared(way).sqrt() <= rules.abilities(unit.role).1)
        };
        self.units.iter().map(|unit| Some(unit).filter(plays).and_then(nearest)).collect()
    }

    fn anywhere(&mut self) -> [f64; 2] {
        [self.rng.f64() * self.rules.side_m, self.rng.f64() * self.rules.side_m]
    }

    fn add(&mut self, role: Role, at: [f64; 2], size: u32) {
        let (rules, unit) = (&self.rules, self.units.len() as u32);
        let at = at.map(|metres| metres.clamp(0.0, rules.side_m));
        self.units.push(Unit { role, at, heading: self.rng.f64() * TAU, painted_s: 0.0 });
        let radius_m = if size > 1 { rules.unit_radius_m.min(rules.side_m / 2.0) } else { 0.0 };
        for _ in 0..size {
            let id = self.entities.len() as u32;
            let turn = if rules.placement == Placement::Unit { unit } else { id };
            let host = (turn % u32::from(rules.hosts)) as u16;
            let entity = Entity::new(id, host, at[0], at[1], rules.abilities(role).1);
            self.entities.push(Entity { role, ..entity });
            self.members.push((unit, within(&mut self.rng, radius_m)));
        }
    }

    fn place_entities(&mut self) {
        for (entity, (unit, [dx, dy])) in self.entities.iter_mut().zip(&self.members) {
            let unit = &self.units[*unit as usize];
            let speed = if unit.painted_s > 0.0 { 0.0 } else { self.rules.abilities(unit.role).0 };
            entity.x = (unit.at[0] + dx).clamp(0.0, self.rules.side_m);
            entity.y = (unit.at[1] + dy).clamp(0.0, self.rules.side_m);
            entity.velocity = [speed * unit.heading.cos(), speed * unit.heading.sin()];
        }
    }
}

/// A point of a disc, all equally likely.
fn within(rng: &mut Rng, radius_m: f64) -> [f64; 2] {
    let (angle, distance_m) = (rng.f64() * TAU, radius_m * rng.f64().sqrt());
    [distance_m * angle.cos(), distance_m * angle.sin()]
}
