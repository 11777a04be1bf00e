//! Runs gak, its peers and the raw ceilings in turn, and writes tables and plots.
//!
//! Everything runs inside network namespaces that have no route out. Contenders take turns, round
//! after round, so that a change in the machine's mood falls on all alike; figures are medians.

mod battles;
mod contenders;
mod control;
mod cyclone;
mod plots;
mod ring;
mod samples;
mod tables;
mod targets;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use gak_probe::machine;
use gak_rig::Rig;
use serde::Serialize;

use crate::battles::{Cost, Replanning, Scale};
use crate::samples::{Row, Trials};

#[derive(Parser)]
#[command(about)]
struct Args {
    /// The gak binary
    #[arg(long, value_name = "FILE")]
    gak: PathBuf,

    /// Where to write results.md, results.json and the plots
    #[arg(long, value_name = "DIR", default_value = "target/performance")]
    out: PathBuf,

    /// How many turns each contender gets
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,

    /// The parts to run
    #[arg(long, value_delimiter = ',', default_value = "pairs,replans,cpu,scale")]
    parts: Vec<Part>,

    /// Only the contenders whose names contain one of these
    #[arg(long, value_name = "TEXT,...", value_delimiter = ',')]
    only: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Throughput and latency between two processes, for every contender
    Pairs,
    /// What planning does to gak's latency
    Replans,
    /// Processor time for each delivered update, by GAK
    Cpu,
    /// Entities within 1 ms, by fabric and GAK
    Scale,
}

#[derive(Default, Serialize)]
struct Results {
    version: u32,
    /// The share of the processors' time that a hypervisor gave to others.
    stolen: f64,
    rows: Vec<Row>,
    replanning: Option<Replanning>,
    costs: Vec<Cost>,
    scales: Vec<Scale>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    ensure!(args.gak.is_file(), "there is no gak binary at {}", args.gak.display());
    fs::create_dir_all(&args.out).with_context(|| format!("cannot make {}", args.out.display()))?;
    let rig = Rig::new(battles::MOST_HOSTS);

    let mut results = Results { version: 2, ..Results::default() };
    let theft = machine::Theft::begin();
    for part in &args.parts {
        match part {
            Part::Pairs => results.rows = pairs(&args, &rig)?,
            Part::Replans => results.replanning = Some(battles::replanning(&args.gak, &rig)?),
            Part::Cpu => results.costs = battles::cpu(&args.gak, &rig)?,
            Part::Scale => results.scales = battles::scale(&args.gak, &rig)?,
        }
        results.stolen = theft.share();
        // Written after each part, so that a failure loses nothing that came before it.
        fs::write(args.out.join("results.json"), serde_json::to_string_pretty(&results)?)?;
        fs::write(args.out.join("results.md"), tables::markdown(&results))?;
        plots::write(&results, &args.out)?;
    }
    print!("{}", tables::markdown(&results));
    Ok(())
}

fn pairs(args: &Args, rig: &Rig) -> Result<Vec<Row>> {
    let mut contenders = contenders::all(&args.gak)?;
    contenders.retain(|c| args.only.is_empty() || args.only.iter().any(|t| c.name.contains(t)));
    ensure!(!contenders.is_empty(), "no contender's name contains any of {:?}", args.only);
    let mut rows: Vec<_> = contenders.iter().map(Row::new).collect();
    for round in 1..=args.rounds {
        for (contender, row) in contenders.iter().zip(&mut rows) {
            let sample = contender.sample(rig).with_context(|| format!("{} failed", row.name))?;
            row.samples.push(sample);
            let millions = row.per_s(Trials::All).unwrap_or_default() / 1e6;
            eprintln!("round {round}: {}, {}: {millions:.2}M/s so far", row.name, row.waiting());
        }
    }
    Ok(rows)
}
