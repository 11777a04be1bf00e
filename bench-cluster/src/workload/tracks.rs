//! Users' own movement: CSV with a time, an entity, and x and y or latitude and longitude.

use std::path::Path;

use foldhash::HashMap;

use super::Entity;
use super::clock::{self, DateOrder};
use crate::error::{in_range, positive, quote};
use crate::table::{self, Header, Table};
use crate::{InputError, Trace};

/// The Earth's mean radius (IUGG).
const EARTH_RADIUS_M: f64 = 6_371_008.8;
/// No coordinate on Earth is larger, in any usual projection.
const MAX_COORDINATE_M: f64 = 1e8;
/// The years 1982 to 2064, as a spreadsheet numbers days.
const SPREADSHEET_DAYS: std::ops::Range<f64> = 30_000.0..60_000.0;

/// Each column, and the names that it is known by, best first.
const NAMES: [(&str, &[&str]); 6] = [
    ("time", &["time_s", "time", "timestamp", "datetime", "basedatetime", "seconds", "t"]),
    (
        "entity",
        &[
            "entity",
            "entity_id",
            "mmsi",
            "icao24",
            "vehicle_id",
            "track_id",
            "vehicle",
            "id",
            "callsign",
            "name",
        ],
    ),
    ("x", &["x_m", "x", "easting"]),
    ("y", &["y_m", "y", "northing"]),
    ("longitude", &["longitude", "lon", "lng", "long", "lon_deg"]),
    ("latitude", &["latitude", "lat", "lat_deg"]),
];

/// How to read a track file.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TrackFormat {
    /// Unusual headings, as pairs: `time`, `entity`, `x`, `y`, `latitude` or `longitude`, and what
    /// the file calls that column.
    pub columns: Vec<(String, String)>,
    /// Sorts each entity's fixes by time, where otherwise a step back is an error.
    pub sort: bool,
}

/// How to play tracks back.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Playback {
    /// Hosts, which take entities in turn.
    pub hosts: u16,
    /// Keeps only this many entities, the first in the file.
    pub entities: Option<u32>,
    /// Every entity's sensor radius, in metres.
    pub range_m: f64,
    /// Seconds of track in each frame.
    pub step_s: f64,
    /// An entity is absent between fixes further apart than this, in seconds.
    pub gap_s: f64,
}

impl Default for Playback {
    fn default() -> Self {
        Self { hosts: 16, entities: None, range_m: 5000.0, step_s: 1.0, gap_s: 600.0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Fix {
    time_s: f64,
    at: [f64; 2],
}

/// The fixes of each entity, in metres on a plane.
#[derive(Clone, Debug, PartialEq)]
pub struct Tracks(Vec<Vec<Fix>>);

impl Tracks {
    /// Reads a CSV file, or standard input for `-`.
    pub fn load(path: impl AsRef<Path>, format: &TrackFormat) -> Result<Self, InputError> {
        table::load(path.as_ref(), |bytes| Self::parse(bytes, format))
    }

    /// Reads the contents of a CSV file.
    pub fn parse(bytes: &[u8], format: &TrackFormat) -> Result<Self, InputError> {
        let known = NAMES.map(|(role, _)| role);
        if let Some((role, _)) = format.columns.iter().find(|(role, _)| !known.contains(&&**role)) {
            let (role, known) = (quote(role), known.join(", "));
            return Err(InputError::new(format!("no column is {role}; there are {known}")));
        }
        let text = gak::text::decode(bytes).map_err(InputError::new)?;
        let mut two_readings = false;
        let day_first = Self::read(&text, format, DateOrder::DayFirst, &mut two_readings);
        if !two_readings {
            return day_first;
        }
        match (day_first, Self::read(&text, format, DateOrder::MonthFirst, &mut two_readings)) {
            (Ok(one), Ok(other)) if one != other => Err(InputError::new(
                "the dates could have the day or the month first; write them as 2024-02-01",
            )),
            (Ok(tracks), _) | (_, Ok(tracks)) => Ok(tracks),
            // The reading that got further is the one that was meant.
            (Err(one), Err(other)) => Err(std::cmp::max_by_key(one, other, InputError::line)),
        }
    }

    fn read(
        text: &str,
        format: &TrackFormat,
        order: DateOrder,
        two_readings: &mut bool,
    ) -> Result<Self, InputError> {
        let wanted = "the columns time, entity, and x and y or latitude and longitude";
        let (mut table, columns) = Table::open(text, wanted, |header| format.columns_of(header))?;
        let Columns { time, entity, position, degrees, in_seconds } = columns;
        let bounds = if degrees { [360.0, 90.0] } else { [MAX_COORDINATE_M; 2] };
        let (mut tracks, mut numbers) = (Vec::<Vec<Fix>>::new(), HashMap::default());
        let mut all_numbers = true;
        while table.advance()? {
            *two_readings |= clock::has_two_readings(table.text(time));
            all_numbers &= !table.text(time).contains(':');
            let name = table.text(entity);
            if name.is_empty() {
                return Err(table.bad(entity, ""));
            }
            let coordinate = |axis: usize| match table.real(position[axis])? {
                value if value.abs() <= bounds[axis] => Ok(value),
                _ => Err(table.bad(position[axis], &format!("is beyond ±{}", bounds[axis]))),
            };
            let fix =
                Fix { time_s: time_of(&table, time, order)?, at: [coordinate(0)?, coordinate(1)?] };
            let number = numbers.get(name).copied().unwrap_or_else(|| {
                numbers.insert(name.to_owned(), tracks.len());
                tracks.push(Vec::new());
                tracks.len() - 1
            });
            if !format.sort && tracks[number].last().is_some_and(|last| last.time_s > fix.time_s) {
                let fault = format!("is before the last fix of entity {}", quote(name));
                return Err(
                    table.bad(time, &(fault + "; put the rows in time order, or use --sort"))
                );
            }
            tracks[number].push(fix);
        }
        if tracks.is_empty() {
            return Err(InputError::new("there are no rows below the header"));
        }
        let (start_s, end_s) = span(tracks.iter().flatten());
        let like_days = SPREADSHEET_DAYS.contains(&start_s) && end_s - start_s < 31.0;
        if like_days && all_numbers && !in_seconds && end_s.fract() != 0.0 {
            return Err(InputError::new(format!(
                "time {end_s} looks like a spreadsheet's day number; format the column as dates, \
                 or call it time_s if it is seconds"
            )));
        }
        tracks.iter_mut().flatten().for_each(|fix| fix.time_s -= start_s);
        tracks.iter_mut().for_each(|track| track.sort_by(|a, b| a.time_s.total_cmp(&b.time_s)));
        if degrees {
            project(&mut tracks);
        }
        Ok(Self(tracks))
    }

    /// How many entities there are.
    pub(super) fn entities(&self) -> usize {
        self.0.len()
    }

    /// The entities present at each step from the first fix to the last, between their fixes.
    pub fn frames(
        &self,
        playback: &Playback,
    ) -> Result<impl Iterator<Item = Vec<Entity>> + use<'_>, InputError> {
        let Playback { hosts, entities, range_m, step_s, gap_s } = *playback;
        in_range("hosts", hosts.into(), 1.0..=Trace::MAX_HOSTS as f64)?;
        in_range("the sensor range", range_m, 0.0..=MAX_COORDINATE_M)?;
        in_range("the longest gap", gap_s, 0.0..=f64::INFINITY)?;
        positive("the step", step_s)?;
        let count = entities.map_or(self.0.len(), |count| count as usize);
        in_range("entities, for these tracks,", count as f64, 1.0..=self.0.len() as f64)?;
        let mut ahead: Vec<&[Fix]> = self.0[..count].iter().map(Vec::as_slice).collect();
        let (start_s, end_s) = span(ahead.iter().copied().flatten());
        Ok((0..=((end_s - start_s) / step_s) as u64).map(move |step| {
            let now_s = start_s + step as f64 * step_s;
            let present = ahead.iter_mut().zip(0..).filter_map(|(track, id)| {
                *track =
                    &track[track.partition_point(|fix| fix.time_s <= now_s).checked_sub(1)?..];
                let ([x, y], [vx, vy]) = between(track, now_s, gap_s)?;
                let entity = Entity::new(id, (id % u32::from(hosts)) as u16, x, y, range_m);
                Some(Entity { velocity: [vx * step_s, vy * step_s], ..entity })
            });
            present.collect()
        }))
    }
}

/// Position and velocity at `now_s`, which is from the first of `fixes` on and before the second.
fn between(fixes: &[Fix], now_s: f64, gap_s: f64) -> Option<([f64; 2], [f64; 2])> {
    match fixes {
        [from, to, ..] if to.time_s - from.time_s <= gap_s => {
            let velocity = [0, 1].map(|n| (to.at[n] - from.at[n]) / (to.time_s - from.time_s));
            Some(([0, 1].map(|n| from.at[n] + velocity[n] * (now_s - from.time_s)), velocity))
        }
        [only, ..] if only.time_s == now_s => Some((only.at, [0.0; 2])),
        _ => None,
    }
}

struct Columns {
    time: usize,
    entity: usize,
    position: [usize; 2],
    degrees: bool,
    /// Whether the time's heading says so.
    in_seconds: bool,
}

impl TrackFormat {
    fn columns_of(&self, header: &Header) -> Option<Columns> {
        let given = |role: &str| self.columns.iter().find(|(own, _)| own == role);
        let [time, entity, x, y, longitude, latitude] = NAMES.map(|(role, names)| {
            given(role).map_or_else(|| header.find(names), |(_, name)| header.find(&[name]))
        });
        let degrees = x.and(y).is_none() || given("latitude").or(given("longitude")).is_some();
        let position = if degrees { [longitude?, latitude?] } else { [x?, y?] };
        let in_seconds = header.find(&["time_s", "seconds"]) == time;
        Some(Columns { time: time?, entity: entity?, position, degrees, in_seconds })
    }
}

fn time_of(table: &Table<'_>, column: usize, order: DateOrder) -> Result<f64, InputError> {
    let text = table.text(column);
    let parsed =
        if text.contains(':') { clock::seconds(text, order) } else { table.real(column).ok() };
    let fault = "is not seconds, a time such as 14:05:00, or a date such as 2024-02-01 14:05:00";
    parsed.filter(|seconds| seconds.abs() < 1e15).ok_or_else(|| table.bad(column, fault))
}

/// The first and the last time.
fn span<'a>(fixes: impl Iterator<Item = &'a Fix>) -> (f64, f64) {
    let widen =
        |(start_s, end_s): (f64, f64), fix: &Fix| (start_s.min(fix.time_s), end_s.max(fix.time_s));
    fixes.fold((f64::MAX, f64::MIN), widen)
}

/// Turns longitude and latitude into metres east and north of the middle of the fixes.
///
/// The azimuthal equidistant projection has no seam at the date line or at the poles, and within
/// 1,000 km of the middle it stretches no distance by more than half a percent.
fn project(tracks: &mut [Vec<Fix>]) {
    let direction = |longitude: f64, latitude: f64| {
        [latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()]
    };
    let of = |fix: &Fix| direction(fix.at[0].to_radians(), fix.at[1].to_radians());
    let add = |a: [f64; 3], b: [f64; 3]| [0, 1, 2].map(|n| a[n] + b[n]);
    let [x, y, z] = tracks.iter().flatten().map(of).fold([0.0; 3], add);
    let (longitude, latitude) = (y.atan2(x), z.atan2(x.hypot(y)));
    let right = std::f64::consts::FRAC_PI_2;
    let axes = [(right, -latitude), (0.0, right), (0.0, 0.0)]
        .map(|(east, north)| direction(longitude + east, latitude + north));
    for fix in tracks.iter_mut().flatten() {
        let point = of(fix);
        let [east, north, up] = axes.map(|axis| (0..3).map(|n| axis[n] * point[n]).sum::<f64>());
        let (distance_m, bearing) =
            (EARTH_RADIUS_M * east.hypot(north).atan2(up), north.atan2(east));
        fix.at = [distance_m * bearing.cos(), distance_m * bearing.sin()];
    }
}
