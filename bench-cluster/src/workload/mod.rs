//! Moving entities, and the traces that they give rise to.

mod clock;
mod paintball;
mod tracer;
mod tracks;

use std::sync::Arc;
use std::time::Duration;

pub use paintball::{Behaviour, Game, Paintball};
pub(crate) use tracer::Tracer;
pub use tracer::{Cells, Tracing};
pub use tracks::{Playback, TrackFormat, Tracks};

use crate::error::in_range;
use crate::{InputError, Trace};

/// Where positions come from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Movement {
    /// A game with these rules.
    Paintball(Paintball),
    /// Recorded tracks, played back this way.
    Tracks(Arc<Tracks>, Playback),
}

impl Movement {
    /// How long a game lasts unless told otherwise.
    const USUAL_SECONDS: u32 = 30;

    /// The same movement with other numbers of hosts and entities, where they are given.
    #[must_use]
    pub fn sized(mut self, hosts: Option<u16>, entities: Option<u32>) -> Self {
        match &mut self {
            Self::Paintball(rules) => {
                rules.hosts = hosts.unwrap_or(rules.hosts);
                rules.entities = entities.unwrap_or(rules.entities);
            }
            Self::Tracks(_, playback) => {
                playback.hosts = hosts.unwrap_or(playback.hosts);
                playback.entities = entities.or(playback.entities);
            }
        }
        self
    }

    /// Hosts and entities.
    pub(crate) fn size(&self) -> (u16, u32) {
        match self {
            Self::Paintball(rules) => (rules.hosts, rules.entities),
            Self::Tracks(tracks, playback) => {
                (playback.hosts, playback.entities.unwrap_or(tracks.entities() as u32))
            }
        }
    }

    pub(crate) fn check(&self) -> Result<(), InputError> {
        match self {
            Self::Paintball(rules) => rules.check(),
            Self::Tracks(tracks, playback) => tracks.frames(playback).map(drop),
        }
    }

    /// The trace of the first `seconds`; by default, of 30 s of a game or the whole of the tracks.
    pub fn trace(&self, tracing: &Tracing, seconds: Option<u32>) -> Result<Trace, InputError> {
        self.watch(tracing, seconds, |_, _| {})
    }

    /// As [`trace`](Self::trace), showing each frame to `watcher`.
    pub(crate) fn watch(
        &self,
        tracing: &Tracing,
        seconds: Option<u32>,
        mut watcher: impl FnMut(&Tracer, &[Entity]),
    ) -> Result<Trace, InputError> {
        let longest = Trace::MAX_DURATION.as_secs() as u32;
        in_range("seconds", seconds.unwrap_or(1).into(), 1.0..=longest.into())?;
        let mut tracer = Tracer::new(tracing)?;
        let mut frame = |entities: &[Entity]| {
            watcher(&tracer, entities);
            tracer.frame(entities)
        };
        match self {
            Self::Paintball(rules) => {
                let seconds = seconds.unwrap_or(Self::USUAL_SECONDS);
                let factors = [rules.entities, tracing.rate, seconds].map(u64::from);
                tracer::fits(factors.into_iter().fold(1, u64::saturating_mul))?;
                let mut game = rules.start()?;
                for _ in 0..seconds {
                    frame(game.entities())?;
                    game.step(Duration::from_secs(1));
                }
            }
            Self::Tracks(tracks, playback) => {
                let frames = tracks.frames(playback)?;
                let count = seconds.map_or(frames.size_hint().0, |seconds| seconds as usize);
                if count > longest as usize {
                    let advice = "times are seconds; or take longer steps, or fewer seconds";
                    return Err(InputError::new(format!("the tracks last over 7 days; {advice}")));
                }
                frames.take(count).try_for_each(|entities| frame(&entities))?;
            }
        }
        Ok(tracer.finish())
    }
}

/// What kind of entity this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It follows a recorded track.
    Track,
    /// It closes on the hunted.
    Hunter,
    /// It flees from hunters.
    Hunted,
    /// It flies straight and fast.
    Fast,
    /// It stands still and watches a wide area.
    Sensor,
}

/// How entities are shared among hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Placement {
    /// Hosts take whole units in turn, so that neighbours tend to share a host.
    Unit,
    /// Hosts take single entities in turn, so that every host is everywhere.
    RoundRobin,
}

/// One entity at one moment.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Entity {
    /// Which entity.
    pub id: u32,
    /// The host that simulates it.
    pub host: u16,
    /// What kind it is.
    pub role: Role,
    /// Metres east.
    pub x: f64,
    /// Metres north.
    pub y: f64,
    /// Metres a second, east and north.
    pub velocity: [f64; 2],
    /// The radius within which it wants updates, in metres.
    pub range_m: f64,
}

impl Entity {
    /// An entity at rest.
    fn new(id: u32, host: u16, x: f64, y: f64, range_m: f64) -> Self {
        Self { id, host, role: Role::Track, x, y, velocity: [0.0; 2], range_m }
    }
}
