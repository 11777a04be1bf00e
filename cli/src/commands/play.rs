//! `gak play`.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use gak_node::Node;
use gak_tools::recording::{self, Summary};

use crate::cluster::ClusterArgs;
use crate::values::TagArgs;
use crate::{output, signals};

const FLUSH_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A file that `gak record` wrote
    file: PathBuf,

    #[command(flatten)]
    tags: TagArgs,

    /// How many times faster than it happened; `inf` for no pauses
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = speed)]
    speed: f64,

    /// Publish nothing, and say what the file holds
    #[arg(long, conflicts_with_all = ["to_trace", "speed", "tags", "ranges"])]
    info: bool,

    /// Publish nothing, and print the recording as a trace for `gak sim` and `gak compare`
    #[arg(long, conflicts_with_all = ["speed", "tags", "ranges"])]
    to_trace: bool,

    #[command(flatten)]
    cluster: ClusterArgs,
}

fn speed(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|speed| *speed > 0.0).ok_or("expected a number above zero")
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let path = args.file.display().to_string();
    let mut file = File::open(&args.file).with_context(|| format!("cannot open {path}"))?;
    // The whole file is checked first, so that a damaged payload never reaches a cluster.
    let summary = recording::summarise(&file).context(path.clone())?;
    if summary.cut_off {
        errln!(
            "warning: {path} was cut off; the {} updates before that are whole",
            summary.updates
        );
    }
    if args.info {
        return describe(&summary);
    }
    file.rewind().with_context(|| format!("cannot read {path} a second time"))?;
    if args.to_trace {
        let (trace, mut out) =
            (recording::to_trace(file).context(path)?, BufWriter::new(io::stdout()));
        return trace.write(&mut out).and_then(|()| out.flush()).map_err(output::failed);
    }
    let stop = signals::stop_flag()?;
    let node = Node::join(&args.cluster.config()?)?;
    let played =
        recording::play(file, &node, &args.tags.or_all(), args.speed, stop).context(path)?;
    node.flush(FLUSH_TIMEOUT)?;
    outln!("{played} updates played")
}

fn describe(summary: &Summary) -> anyhow::Result<()> {
    outln!("cluster   {}", summary.cluster.escape_debug())?;
    outln!("duration  {:.3} s", summary.duration.as_secs_f64())?;
    outln!("hosts     {}", summary.hosts.len())?;
    outln!("updates   {}", summary.updates)?;
    outln!("payloads  {} bytes", summary.payload_bytes)?;
    outln!("complete  {}", if summary.cut_off { "no" } else { "yes" })
}
