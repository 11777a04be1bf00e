//! What a gateway's simulator is to hear.

use std::time::Duration;

use gak_interest::Point;

use super::Error;

/// What a gateway's simulator is to hear. Gateways need not agree on any of it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How far its entities sense, in metres.
    pub range_m: f64,
    /// The longest that a moving entity goes without an Entity State PDU. The default is 5 s.
    pub heartbeat: Duration,
    /// When a silent entity is forgotten. The default is 2.4 heartbeats, and at least 144 s for a
    /// version 7 entity at rest, whose heartbeat may be a minute.
    pub timeout: Option<Duration>,
    /// The exercises to hear. By default a viewer hears all, and any other simulator those that it
    /// sends in.
    pub exercises: Vec<u8>,
    /// For a viewer: centres, with radii in metres.
    pub areas: Vec<(Point, f64)>,
    /// For a viewer: every PDU.
    pub everything: bool,
    /// Frequencies to hear, in hertz, besides those of its own transmitters.
    pub nets_hz: Vec<u64>,
}

impl Options {
    /// For a simulator whose entities sense as far as `range_m`.
    pub fn new(range_m: f64) -> Self {
        let heartbeat = Duration::from_secs(5);
        Self {
            range_m,
            heartbeat,
            timeout: Default::default(),
            exercises: Default::default(),
            areas: Default::default(),
            everything: Default::default(),
            nets_hz: Default::default(),
        }
    }

    /// Checks that every value is in range.
    pub fn validate(&self) -> Result<(), Error> {
        let check = |what, value: f64, usable: bool, expected| {
            if usable { Ok(()) } else { Err(Error::Option { what, value, expected }) }
        };
        let distance = |what, metres| check(what, metres, metres >= 0.0, "zero or more metres");
        let span = |what, span: Duration| {
            let seconds = span.as_secs_f64();
            check(what, seconds, seconds > 0.0 && seconds <= 86_400.0, "over 0 and up to 86400 s")
        };
        distance("a range", self.range_m)?;
        span("a heartbeat", self.heartbeat)?;
        self.timeout.map_or(Ok(()), |timeout| span("a timeout", timeout))?;
        self.areas.iter().try_for_each(|&(centre, radius_m)| {
            let height = centre.distance(Point::default());
            check("an area's centre", height, centre.is_finite(), "finite coordinates")?;
            distance("an area's radius", radius_m)
        })
    }
}
