//! The tags that DIS traffic travels on. Every gateway must agree on all of this.

use std::ops::RangeInclusive;

use gak::Tag;
use gak_interest::{Class, Grid};

use super::pdu::EntityId;

/// A kind of traffic. Each has its own class in each exercise.
#[derive(Clone, Copy, Debug)]
pub(super) enum Lane {
    /// By cell: effects, and entities on the ground or at sea.
    Slow,
    /// By cell: aircraft. Receivers must listen further for them than for the slow.
    Fast,
    /// One tag, for what goes to all.
    All,
    /// By frequency in hertz.
    Radio,
    /// By site and application: effects on that simulation's entities.
    Target,
}

pub(super) const LANES: [Lane; 5] = [Lane::Slow, Lane::Fast, Lane::All, Lane::Radio, Lane::Target];
/// The lanes that go by place, each with its top speed in metres a second. Faster entities go to all.
pub(super) const BY_PLACE: [(Lane, f64); 2] = [(Lane::Slow, 50.0), (Lane::Fast, 1_000.0)];

const CELL_SIZE_M: f64 = 4_000.0;

pub(super) fn grid() -> Grid {
    Grid::earth(CELL_SIZE_M).expect("cells of this size fit in a tag")
}

impl Lane {
    pub(super) fn class(self, exercise: u8) -> Class {
        Class::new(self.function(exercise))
    }

    /// The whole lane, up to where the next exercise's starts, so that neighbours merge.
    pub(super) fn tags(self, exercise: u8) -> RangeInclusive<Tag> {
        let next = Class::new(self.function(exercise) + 1).tag(0);
        self.class(exercise).tag(0)..=Tag(next.0 - 1)
    }

    fn function(self, exercise: u8) -> u16 {
        0xF800 | (self as u16) << 8 | u16::from(exercise)
    }
}

pub(super) fn all(exercise: u8) -> Tag {
    Lane::All.class(exercise).tag(0)
}

pub(super) fn net(exercise: u8, frequency_hz: u64) -> Tag {
    Lane::Radio.class(exercise).tag(frequency_hz.min(Class::CELLS - 1))
}

pub(super) fn target(entity: EntityId) -> Tag {
    Lane::Target.class(entity.exercise()).tag(u64::from(entity.simulation()))
}
