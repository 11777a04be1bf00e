//! `gak sub`.

use std::io::{self, BufWriter, Write};
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::ensure;
use gak::TagSet;
use gak_endpoint::{ErrorKind, Update};

use crate::endpoint::EndpointArgs;
use crate::values::TagArgs;
use crate::{output, signals};

const LIVE_TIMEOUT: Duration = Duration::from_secs(5);
/// How soon a signal is noticed.
const PATIENCE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
#[command(mut_arg("tags", |tags| tags.required_unless_present("ranges")))]
pub(crate) struct Args {
    #[command(flatten)]
    tags: TagArgs,

    /// Fail, on exit, if reliable updates were lost; a loss is always reported
    #[arg(long)]
    reliable: bool,

    /// Exit after this many updates
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// Start each line with the tag and the publisher, separated by tabs
    #[arg(long, short)]
    verbose: bool,

    #[command(flatten)]
    endpoint: EndpointArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let stop = signals::stop_flag()?;
    let mut endpoint = args.endpoint.open(&args.tags.tags)?;
    let handle = endpoint.handle();
    handle.change(&args.tags.or_all(), &TagSet::new())?;
    match handle.wait_live(LIVE_TIMEOUT) {
        Ok(()) => errln!("subscribed"),
        Err(error) if error.kind() == ErrorKind::Timeout => {
            tracing::warn!("not every publisher knows of the subscription yet");
        }
        Err(error) => return Err(error.into()),
    }

    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    let (mut printed, mut gaps) = (0, 0);
    while args.count != Some(printed) && !stop.load(Ordering::Relaxed) {
        // Lines gather in the buffer only while more are ready.
        match endpoint.receive(if out.buffer().is_empty() { PATIENCE } else { Duration::ZERO }) {
            Ok(Some(update)) => {
                print(&mut out, update, args.verbose).map_err(output::failed)?;
                printed += 1;
            }
            Ok(None) => out.flush().map_err(output::failed)?,
            Err(error) if error.kind() == ErrorKind::Lost => {
                out.flush().map_err(output::failed)?;
                errln!("warning: {error}");
                gaps += 1;
            }
            Err(error) => return Err(error.into()),
        }
    }
    out.flush().map_err(output::failed)?;
    ensure!(gaps == 0 || !args.reliable, "reliable updates were lost, so the output has gaps");
    Ok(())
}

fn print(out: &mut impl Write, update: Update<'_>, verbose: bool) -> io::Result<()> {
    if verbose {
        write!(out, "{}\t{}\t", update.tag, update.from)?;
    }
    out.write_all(update.payload)?;
    out.write_all(b"\n")
}
