//! `gak compare`: simulations side by side, as a table, CSV, JSON or an HTML report.

use std::io::{self, Write};
use std::path::PathBuf;

use gak_bench_cluster::{Comparison, ORACLE, Paintball, Sweep, Workload};
use gak_node::Config;

use crate::lab::simulation::SimulationArgs;
use crate::lab::workload::WorkloadArgs;
use crate::lab::{Output, load_trace, print, title_of};
use crate::output;

const USUAL_GAKS: &str = "cover,k-means,unicast,round-robin,broadcast,oracle";
const USUAL_ENTITIES: [u32; 3] = [1000, 2000, 4000];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The GAKs to compare, or all
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', default_value = USUAL_GAKS)]
    gak: Vec<String>,

    /// The numbers of channels to try
    #[arg(long, value_name = "K,...", value_delimiter = ',', default_value = "4,16,64,256")]
    channels: Vec<u16>,

    /// The numbers of hosts to try [default: 16]
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    hosts: Vec<u16>,

    /// The numbers of entities to try [default: 1000,2000,4000 in Paintball, or all of the tracks]
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    entities: Vec<u32>,

    /// In place of Paintball, a CSV file of time_us,host,op,tag
    #[arg(long, value_name = "FILE", conflicts_with_all = ["tracks", "PaintballArgs"])]
    #[arg(conflicts_with_all = ["range", "cell", "hex", "rate", "fuzz"])]
    trace: Option<PathBuf>,

    /// Lets the report draw a trace whose tags are cells, numbered y * N + x
    #[arg(long, value_name = "N", requires = "trace")]
    row_length: Option<u64>,

    /// Write a report as one HTML file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Print CSV in place of the table
    #[arg(long, conflicts_with = "json")]
    csv: bool,

    /// Print every figure as JSON in place of the table
    #[arg(long)]
    json: bool,

    /// Simulations to run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<usize>,

    #[command(flatten)]
    workload: WorkloadArgs,

    #[command(flatten)]
    cluster: SimulationArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let config = args.cluster.config()?;
    let (sweep, workload) = (args.sweep(&config)?, args.workload()?);
    let html = Output::open(args.html.as_deref())?;

    let bar = print::Progress::new(format!("{} simulations", sweep.runs()));
    let mut comparison =
        sweep.run(&workload, &config, |runs| bar.add(runs / sweep.runs() as f64))?;
    drop(bar);

    let title =
        args.trace.as_deref().or(args.workload.tracks()).map_or("Paintball".into(), title_of);
    html.write(|file| file.write_all(comparison.to_html(&title).as_bytes()))?;
    if !args.cluster.timing {
        comparison.runs.iter_mut().for_each(|run| run.outcome.forget_timing());
    }
    match (args.json, args.csv) {
        (true, _) => print::json(&comparison),
        (_, true) => comparison.write_csv(io::stdout()).map_err(output::failed),
        _ => table(&comparison),
    }
}

impl Args {
    fn sweep(&self, config: &Config) -> anyhow::Result<Sweep> {
        let mut sweep = Sweep::default();
        sweep.gaks = self.gak.iter().map(|name| name.trim().to_owned()).collect();
        if sweep.gaks.iter().any(|name| name == "all") {
            let registry = config.registry()?;
            let has_map =
                |name: &&str| !matches!(registry.create(name), Err(gak::GakError::NeedsMap(_)));
            sweep.gaks =
                registry.names().filter(has_map).chain([ORACLE]).map(str::to_owned).collect();
        }
        (sweep.channels, sweep.hosts) = (self.channels.clone(), self.hosts.clone());
        let is_paintball = self.trace.is_none() && self.workload.tracks().is_none();
        let usual = is_paintball && self.entities.is_empty();
        sweep.entities = if usual { USUAL_ENTITIES.to_vec() } else { self.entities.clone() };
        sweep.simulation = self.cluster.simulation();
        (sweep.jobs, sweep.closeups) = (self.jobs.unwrap_or(0), self.html.is_some());
        Ok(sweep)
    }

    fn workload(&self) -> anyhow::Result<Workload> {
        let seconds = self.workload.seconds;
        if let Some(path) = &self.trace {
            return Ok(Workload::Trace(load_trace(path, seconds)?, self.row_length));
        }
        let seed = self.cluster.seed.unwrap_or(Paintball::default().seed);
        Ok(Workload::Movement(self.workload.movement(seed)?, self.workload.tracing(), seconds))
    }
}

fn table(comparison: &Comparison) -> anyhow::Result<()> {
    let has_entities = comparison.runs.iter().any(|run| run.entities.is_some());
    let rows = comparison.runs.iter().map(|run| {
        let size = [run.outcome.channels.to_string(), run.outcome.hosts.to_string()];
        (
            size.into_iter().chain(run.entities.map(|count| count.to_string())).collect(),
            &run.outcome,
        )
    });
    print::table(&["channels", "hosts", "entities"][..2 + usize::from(has_entities)], rows)
}
