//! Results for people to read.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use gak_bench_cluster::{Counts, Outcome, Trace};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::output;

/// A bar on standard error, when that is a terminal. It goes when dropped.
pub(crate) struct Progress(ProgressBar);

impl Progress {
    const STEPS: u64 = 1 << 32;

    pub(crate) fn new(doing: impl Into<String>) -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}%, {eta} left");
        let bar = ProgressBar::new(Self::STEPS).with_message(doing.into());
        let bar = bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        Self(bar.with_finish(ProgressFinish::AndClear))
    }

    pub(crate) fn add(&self, share: f64) {
        self.0.inc((share * Self::STEPS as f64) as u64);
    }

    /// Follows the time reached in `trace`.
    pub(crate) fn through(&self, trace: &Trace) -> impl Fn(Duration) {
        |time| {
            let share = time.div_duration_f64(trace.duration()).min(1.0);
            self.0.set_position((share * Self::STEPS as f64) as u64);
        }
    }
}

pub(crate) fn json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    let written = serde_json::to_writer(&mut out, value).map_err(io::Error::from);
    written.and_then(|()| writeln!(out)).and_then(|()| out.flush()).map_err(output::failed)
}

/// A count with its digits in groups.
pub(crate) fn count(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}

pub(crate) fn faults(outcome: &Outcome) -> String {
    let Counts { missed, duplicates, corrupt, .. } = outcome.figures.counts;
    let [missed, duplicates, corrupt] = [missed, duplicates, corrupt].map(count);
    format!("{missed} missed, {duplicates} duplicates, {corrupt} corrupt")
}

/// One run's totals, a line each.
pub(crate) fn outcome(outcome: &Outcome) -> anyhow::Result<()> {
    let Outcome { gak, fabric, channels, hosts, duration_s, slip_s, figures, .. } = outcome;
    let (counts, node) = (figures.counts, figures.counts.node);
    let both = |sent, received| format!("{} sent, {} received", count(sent), count(received));
    let drops = figures.drops.iter().map(|(reason, drops)| format!("{} {reason}", count(*drops)));
    let planning = Duration::from_nanos(node.planning_ns);
    let lines = [
        ("efficiency", Some(format!("{:.1}%", 100.0 * outcome.efficiency()))),
        ("updates", Some(count(node.updates))),
        ("deliveries", Some(format!("{} ({})", count(node.deliveries), faults(outcome)))),
        ("unexpected", (counts.unexpected > 0).then(|| count(counts.unexpected))),
        ("copies", Some(both(node.sends, node.receptions))),
        ("false hits", Some(count(node.false_hits))),
        ("data packets", Some(both(node.data_packets_sent, node.data_packets_received))),
        ("control packets", Some(both(node.control_sends, node.control_receptions))),
        ("joins, leaves", Some(format!("{}, {}", count(node.joins), count(node.leaves)))),
        ("maps", Some(format!("{} from {} replans in {planning:.1?}", node.maps, node.replans))),
        ("latency", figures.latency.map(|l| format!("p50 {} us, p99 {} us", l.p50_us, l.p99_us))),
        ("drops", drops.reduce(|a, b| format!("{a}, {b}"))),
        ("slip", (*slip_s > 0.0).then(|| format!("{slip_s:.3} s"))),
    ];
    outln!("{gak} on {fabric}: {hosts} hosts, {channels} channels, {duration_s:.1} s")?;
    let mut lines = lines.into_iter().filter_map(|(name, value)| Some((name, value?)));
    lines.try_for_each(|(name, value)| outln!("  {name:<16} {value}"))
}

/// Runs side by side. `lead` has the headings of the cells that come with each run.
pub(crate) fn table<'a>(
    lead: &[&str],
    runs: impl Iterator<Item = (Vec<String>, &'a Outcome)>,
) -> anyhow::Result<()> {
    let headings =
        ["efficiency", "sends", "receptions", "false hits", "control", "joins", "missed"];
    let headings = ["GAK"].iter().chain(lead).chain(&headings).map(|name| name.to_string());
    let rows = runs.map(|(lead, outcome)| {
        let (figures, node) = (&outcome.figures, outcome.figures.counts.node);
        let efficiency = format!("{:.1}%", 100.0 * outcome.efficiency());
        let wire = [node.sends, node.receptions, node.false_hits, figures.overhead_traffic];
        let counts = wire.into_iter().chain([node.joins, figures.counts.missed]).map(count);
        [outcome.gak.clone()].into_iter().chain(lead).chain([efficiency]).chain(counts).collect()
    });
    let rows: Vec<Vec<String>> = [headings.collect()].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    rows.iter().try_for_each(|row| {
        let rest = row.iter().zip(&widths).skip(1).map(|(cell, width)| format!("  {cell:>width$}"));
        outln!("{:<first$}{}", row[0], rest.collect::<String>(), first = widths[0])
    })
}
