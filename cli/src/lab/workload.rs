//! The flags that describe moving entities.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use gak_bench_cluster::{
    Behaviour, Cells, Movement, Paintball, Placement, Playback, Tracing, TrackFormat, Tracks,
};

use super::one_of;

#[derive(clap::Args, Debug)]
#[command(next_help_heading = "Workload", about = None, long_about = None)]
pub(crate) struct WorkloadArgs {
    /// Seconds of trace [default: 30 of Paintball, or all of the tracks]
    #[arg(long, value_name = "N")]
    pub(crate) seconds: Option<u32>,

    /// The sensor radius, in metres [default: 5000, and 4000 for the hunted]
    #[arg(long, value_name = "METRES")]
    range: Option<f64>,

    /// The size of a cell, in metres: a square's side, or a hexagon's radius
    #[arg(long, value_name = "METRES", default_value_t = Tracing::default().cell_m)]
    cell: f64,

    /// Use hexagonal cells
    #[arg(long)]
    hex: bool,

    /// Updates that each entity publishes a second
    #[arg(long, value_name = "N", default_value_t = Tracing::default().rate)]
    rate: u32,

    /// Widen areas by how far entities move while a subscription takes this long, such as 200ms
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    fuzz: Option<Duration>,

    #[command(flatten)]
    tracks: TracksArgs,

    #[command(flatten)]
    paintball: PaintballArgs,
}

#[derive(clap::Args, Debug)]
#[command(next_help_heading = "Tracks", about = None, long_about = None)]
struct TracksArgs {
    /// In place of Paintball, a CSV file of time, entity, and x and y or latitude and longitude
    #[arg(long, value_name = "FILE", conflicts_with = "PaintballArgs")]
    tracks: Option<PathBuf>,

    /// Seconds of track in each second of trace
    #[arg(long, value_name = "SECONDS", requires = "tracks")]
    #[arg(default_value_t = Playback::default().step_s)]
    step: f64,

    /// An entity is absent between fixes further apart than this
    #[arg(long, value_name = "SECONDS", requires = "tracks")]
    #[arg(default_value_t = Playback::default().gap_s)]
    gap: f64,

    /// Say which column holds the time, entity, x, y, latitude or longitude; may be repeated
    #[arg(long, value_name = "WHAT=HEADING", requires = "tracks", value_parser = column)]
    column: Vec<(String, String)>,

    /// Accept fixes in any order of time
    #[arg(long, requires = "tracks")]
    sort: bool,
}

#[derive(clap::Args, Debug)]
#[command(next_help_heading = "Paintball", about = None, long_about = None)]
struct PaintballArgs {
    /// The side of the field
    #[arg(long, value_name = "METRES", default_value_t = Paintball::default().side_m)]
    side: f64,

    /// Whether hosts take whole units in turn, or single entities
    #[arg(long, value_name = "HOW", default_value = "unit")]
    #[arg(value_parser = one_of([("unit", Placement::Unit), ("round-robin", Placement::RoundRobin)]))]
    placement: Placement,

    /// Entities that move together
    #[arg(long, value_name = "N", default_value_t = Paintball::default().unit_size)]
    unit_size: u32,

    /// How far from its centre a unit's entities stand
    #[arg(long, value_name = "METRES", default_value_t = Paintball::default().unit_radius_m)]
    unit_radius: f64,

    /// How units choose their way
    #[arg(long, value_name = "HOW", default_value = "chase", value_parser = one_of([
        ("chase", Behaviour::Chase), ("wander", Behaviour::Wander), ("parked", Behaviour::Parked),
    ]))]
    behaviour: Behaviour,

    /// The share of units that hunt
    #[arg(long, value_name = "SHARE", default_value_t = Paintball::default().hunters)]
    hunters: f64,

    /// A hunter's speed
    #[arg(long, value_name = "M/S", default_value_t = Paintball::default().hunter_speed)]
    hunter_speed: f64,

    /// The speed of the hunted
    #[arg(long, value_name = "M/S", default_value_t = Paintball::default().hunted_speed)]
    hunted_speed: f64,

    /// The sensor radius of the hunted, where it differs from --range
    #[arg(long, value_name = "METRES")]
    hunted_range: Option<f64>,

    /// The share of entities that are fast movers
    #[arg(long, value_name = "SHARE", default_value_t = Paintball::default().fast)]
    fast: f64,

    /// A fast mover's speed
    #[arg(long, value_name = "M/S", default_value_t = Paintball::default().fast_speed)]
    fast_speed: f64,

    /// A fast mover's sensor radius
    #[arg(long, value_name = "METRES", default_value_t = Paintball::default().fast_range_m)]
    fast_range: f64,

    /// How many entities are wide-area sensors
    #[arg(long, value_name = "N", default_value_t = Paintball::default().wide)]
    wide: u32,

    /// A wide-area sensor's radius, as a share of the side
    #[arg(long, value_name = "SHARE", default_value_t = Paintball::default().wide_range)]
    wide_range: f64,
}

impl WorkloadArgs {
    pub(crate) fn tracing(&self) -> Tracing {
        let mut tracing = Tracing::default();
        tracing.cells = if self.hex { Cells::Hex } else { Cells::Square };
        (tracing.cell_m, tracing.rate, tracing.fuzz) = (self.cell, self.rate, self.fuzz);
        tracing
    }

    pub(crate) fn tracks(&self) -> Option<&Path> {
        self.tracks.tracks.as_deref()
    }

    /// The game or the tracks, with the usual numbers of hosts and entities.
    pub(crate) fn movement(&self, seed: u64) -> anyhow::Result<Movement> {
        let TracksArgs { tracks: Some(path), step, gap, column, sort } = &self.tracks else {
            return Ok(Movement::Paintball(self.paintball.rules(self.range, seed)));
        };
        let (mut format, mut playback) = (TrackFormat::default(), Playback::default());
        (format.columns, format.sort) = (column.clone(), *sort);
        (playback.step_s, playback.gap_s) = (*step, *gap);
        playback.range_m = self.range.unwrap_or(playback.range_m);
        Ok(Movement::Tracks(Arc::new(Tracks::load(path, &format)?), playback))
    }
}

impl PaintballArgs {
    fn rules(&self, range_m: Option<f64>, seed: u64) -> Paintball {
        let mut rules = Paintball::default();
        rules.side_m = self.side;
        rules.placement = self.placement;
        rules.unit_size = self.unit_size;
        rules.unit_radius_m = self.unit_radius;
        rules.behaviour = self.behaviour;
        rules.hunters = self.hunters;
        rules.hunter_speed = self.hunter_speed;
        rules.hunted_speed = self.hunted_speed;
        rules.hunter_range_m = range_m.unwrap_or(rules.hunter_range_m);
        rules.hunted_range_m = self.hunted_range.or(range_m).unwrap_or(rules.hunted_range_m);
        rules.fast = self.fast;
        rules.fast_speed = self.fast_speed;
        rules.fast_range_m = self.fast_range;
        rules.wide = self.wide;
        rules.wide_range = self.wide_range;
        rules.seed = seed;
        rules
    }
}

fn column(text: &str) -> Result<(String, String), &'static str> {
    let (what, heading) =
        text.split_once('=').ok_or("write it as WHAT=HEADING, such as time=Clock")?;
    Ok((what.trim().to_lowercase(), heading.to_owned()))
}
