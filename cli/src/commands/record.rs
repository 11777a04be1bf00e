//! `gak record`.

use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use gak_node::Node;
use gak_tools::recording::Recorder;

use crate::cluster::ClusterArgs;
use crate::signals;
use crate::values::{self, TagArgs};

const LIVE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The MCAP file to write
    file: PathBuf,

    #[command(flatten)]
    tags: TagArgs,

    /// Stop after this long
    #[arg(long, value_name = "TIME", value_parser = values::seconds)]
    duration: Option<Duration>,

    /// Stop after this many updates
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// Replace the file if it exists
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    cluster: ClusterArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (stop, config, path) = (signals::stop_flag()?, args.cluster.config()?, args.file.display());
    // The file is touched last, so that a failure to join leaves it as it was.
    let mut node = Node::join(&config)?;
    args.tags.or_all().ranges().for_each(|tags| node.subscribe_range(tags));
    node.wait_live(LIVE_TIMEOUT)?;
    let file =
        match if args.force { File::create(&args.file) } else { File::create_new(&args.file) } {
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => {
                bail!("{path} exists; choose another name, or replace it with --force")
            }
            opened => opened.with_context(|| format!("cannot create {path}"))?,
        };
    let recorder = Recorder::new(file, &config.cluster).context(path.to_string())?;
    errln!("recording to {path}; Ctrl-C ends it");

    let start = Instant::now();
    let recorded = recorder.run(&mut node, |so_far| {
        stop.load(Ordering::Relaxed)
            || args.count == Some(so_far.updates)
            || args.duration.is_some_and(|duration| start.elapsed() >= duration)
    });
    let recorded = recorded.context(path.to_string())?;
    if recorded.gaps > 0 {
        errln!(
            "warning: the recording has {} gaps where reliable updates were lost",
            recorded.gaps
        );
    }
    for (reason, count) in &recorded.drops {
        errln!("warning: updates may be missing: the recorder counted {count} drops as `{reason}`");
    }
    outln!("{} updates in {path}", recorded.updates)
}
