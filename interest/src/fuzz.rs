//! Areas that allow for movement.

use std::time::Duration;

use crate::{Area, Point};

/// Widens a sensor's range so that nothing comes within it unheard.
///
/// The promise holds while every entity publishes, and has its area placed, once a period.
#[derive(Clone, Copy, Debug)]
pub struct Fuzz {
    top_speed_m_s: f64,
    period_s: f64,
    latency_s: f64,
    hold_s: f64,
}

impl Fuzz {
    /// For targets no faster than `top_speed_m_s` that publish at least once a `period`.
    pub fn new(top_speed_m_s: f64, period: Duration) -> Self {
        let period_s = period.as_secs_f64();
        Self { top_speed_m_s: top_speed_m_s.abs(), period_s, latency_s: 0.05, hold_s: 2.0 }
    }

    /// How long a subscription takes to become live. The default is 50 ms.
    #[must_use]
    pub fn latency(self, latency: Duration) -> Self {
        Self { latency_s: latency.as_secs_f64(), ..self }
    }

    /// How long an observer at full speed keeps the same cells. The default is 2 s.
    #[must_use]
    pub fn hold(self, hold: Duration) -> Self {
        Self { hold_s: hold.as_secs_f64(), ..self }
    }

    /// The area for a sensor of `range_m` on an observer no faster than `speed_m_s`.
    #[inline]
    pub fn area(&self, centre: impl Into<Point>, range_m: f64, speed_m_s: f64) -> Area {
        // The target's last update is up to a period old, and the area that was live then had been
        // placed up to a period and the latency before that.
        let target_m = self.top_speed_m_s * (self.period_s + self.latency_s);
        let observer_m = speed_m_s.abs() * (2.0 * self.period_s + self.latency_s);
        Area::circle(centre, range_m + target_m + observer_m).slack(speed_m_s.abs() * self.hold_s)
    }
}
