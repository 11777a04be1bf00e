//! `gak pub`.

use std::io::{self, BufRead, Read};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use gak::Tag;
use gak_endpoint::{ErrorKind, Handle};
use gak_node::{Delivery, MAX_PAYLOAD};

use crate::endpoint::EndpointArgs;
use crate::{signals, values};

/// After a signal, which someone is waiting on.
const HURRIED_FLUSH: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A number, or a name that hashes to one
    #[arg(value_parser = values::tag)]
    tag: Tag,

    /// Send each line until every subscriber has acknowledged it
    #[arg(long)]
    reliable: bool,

    /// Give up after waiting this long for room to send, or for the last acknowledgement
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = values::seconds)]
    timeout: Duration,

    #[command(flatten)]
    endpoint: EndpointArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    // Reading blocks, so it has a thread of its own, and this one waits for it or for a signal.
    let (done, outcome) = mpsc::sync_channel(2);
    let interrupted = done.clone();
    signals::on_stop(move || drop(interrupted.send(None)))?;
    let endpoint = args.endpoint.open(&[])?;
    let (handle, timeout) = (endpoint.handle(), args.timeout);
    thread::spawn(move || {
        let published = publish_lines(io::stdin().lock(), &handle, &args);
        let flushed = handle.flush(timeout).context("not every line is known to have arrived");
        done.send(Some(published.and(flushed)))
    });
    let (handle, outcome) = (endpoint.handle(), outcome.recv()?);
    let outcome = outcome.unwrap_or_else(|| {
        handle.flush(HURRIED_FLUSH).context("stopped before every line had arrived")
    });
    // No failure, since one dead subscriber must not fail a publisher that served the rest.
    if let withheld @ 1.. = handle.withheld() {
        errln!("warning: subscribers that stalled or died missed up to {withheld} lines");
    }
    outcome
}

/// A line is its bytes up to a line feed, whatever they are.
fn publish_lines(mut input: impl BufRead, handle: &Handle, args: &Args) -> anyhow::Result<()> {
    let delivery = if args.reliable { Delivery::Reliable } else { Delivery::BestEffort };
    let mut line = Vec::new();
    for number in 1_u64.. {
        line.clear();
        let read = input.by_ref().take(MAX_PAYLOAD as u64 + 1).read_until(b'\n', &mut line);
        if read.context("cannot read standard input")? == 0 {
            break;
        }
        let payload = line.strip_suffix(b"\n").unwrap_or(&line);
        if payload.len() > MAX_PAYLOAD {
            bail!("line {number} is too large: an update holds at most {MAX_PAYLOAD} bytes");
        }
        if number == 1 && args.reliable && handle.is_unwanted(args.tag) {
            errln!("warning: no subscriber was found; lines reach nobody until one is");
        }
        let mut stalled = None;
        while let Err(error) = handle.publish(args.tag, payload, delivery) {
            let since = stalled.get_or_insert_with(Instant::now);
            if error.kind() != ErrorKind::Backpressure || since.elapsed() > args.timeout {
                return Err(error).context(format!("line {number} and the rest were not sent"));
            }
        }
    }
    Ok(())
}
