//! Areas of interest.

use crate::{Class, Point};

/// A part of the world that an entity wants to hear about, in one [`Class`].
///
/// An area with a coordinate or radius that is not finite covers everything, so that a fault
/// upstream costs traffic and never hides an entity.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Area {
    pub(crate) shape: Shape,
    pub(crate) class: Class,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Shape {
    Circle { centre: Point, radius_m: f64, slack_m: f64 },
    Rings { centre: Point, rings: u16 },
    Between { low: Point, high: Point },
    Everywhere,
}

impl Area {
    /// Everything within `radius_m` of `centre`: a sphere on a grid that has height.
    #[inline]
    pub fn circle(centre: impl Into<Point>, radius_m: f64) -> Self {
        let centre = centre.into();
        let shape = Shape::Circle { centre, radius_m: radius_m.max(0.0), slack_m: 0.0 };
        Self::checked(shape, centre.is_finite() && radius_m.is_finite())
    }

    /// The cell of `centre` and `rings` rings of neighbours. On the Earth, where cells do not line
    /// up in rings, it is a circle of that many cell sizes.
    pub fn rings(centre: impl Into<Point>, rings: u16) -> Self {
        let centre = centre.into();
        Self::checked(Shape::Rings { centre, rings }, centre.is_finite())
    }

    /// The box between two opposite corners. On the Earth it is the sphere around that box.
    pub fn between(corner: impl Into<Point>, opposite: impl Into<Point>) -> Self {
        let (a, b) = (corner.into(), opposite.into());
        let pick = |end: fn(f64, f64) -> f64| Point([0, 1, 2].map(|i| end(a.0[i], b.0[i])));
        let shape = Shape::Between { low: pick(f64::min), high: pick(f64::max) };
        Self::checked(shape, a.is_finite() && b.is_finite())
    }

    /// Every cell, as a single range of tags.
    pub fn everywhere() -> Self {
        Self { shape: Shape::Everywhere, class: Class::default() }
    }

    /// The same area in another class.
    #[must_use]
    pub fn class(self, class: Class) -> Self {
        Self { class, ..self }
    }

    /// Widens a circle by `metres`, so that its cells stay as they are until it has moved that far.
    /// Other shapes are unchanged.
    #[must_use]
    #[inline]
    pub fn slack(mut self, metres: f64) -> Self {
        if let Shape::Circle { slack_m, .. } = &mut self.shape {
            *slack_m = metres.max(0.0);
        }
        self
    }

    pub(crate) fn scale_slack(self, by: f64) -> Self {
        match self.shape {
            Shape::Circle { slack_m, .. } => self.slack(slack_m * by),
            _ => self,
        }
    }

    /// Whether the cells found for this area will still do for `next`.
    #[inline]
    pub(crate) fn serves(&self, next: &Self) -> bool {
        match (self.shape, next.shape) {
            (
                Shape::Circle { centre, radius_m, slack_m },
                Shape::Circle { centre: to, radius_m: next_radius_m, slack_m: next_slack_m },
            ) => {
                let drift_m = centre.distance(to) + (radius_m - next_radius_m).abs();
                // A mover that has slowed down gives its slack back.
                self.class == next.class && drift_m <= slack_m && slack_m <= 2.0 * next_slack_m
            }
            _ => self == next,
        }
    }

    #[inline]
    fn checked(shape: Shape, finite: bool) -> Self {
        Self { shape: if finite { shape } else { Shape::Everywhere }, class: Class::default() }
    }
}
