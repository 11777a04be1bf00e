//! `gak dis-trace`: turns a capture of DIS traffic into a trace.

use std::fs::File;
use std::io::{self, Read};
use std::num::NonZeroU16;
use std::path::PathBuf;

use anyhow::Context;
use gak_agent::dis::{self, Action, Conversion, Row, Selection};
use gak_bench_cluster::{Event, Op, Trace};

use super::dis::Timing;
use crate::output;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Args {
    /// A pcap or pcapng file, or - for standard input
    capture: PathBuf,

    /// How far the entities sense
    #[arg(long, value_name = "METRES")]
    range: f64,

    /// Where to write the trace [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Take only datagrams to this UDP port [default: any that starts with a PDU]
    #[arg(long, value_name = "PORT")]
    port: Option<u16>,

    /// Deal the entities among this many hosts [default: a host for each site and application]
    #[arg(long, value_name = "N")]
    hosts: Option<NonZeroU16>,

    #[command(flatten)]
    timing: Timing,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let options = args.timing.options(args.range);
    options.validate()?;
    let mut selection = Selection::default();
    (selection.port, selection.hosts) = (args.port, args.hosts);
    let name = args.capture.display();
    let file: Box<dyn Read> = match args.capture.to_str() {
        Some("-") => Box::new(io::stdin().lock()),
        _ => Box::new(File::open(&args.capture).with_context(|| format!("cannot read {name}"))?),
    };
    let Conversion { rows, hosts, pdus, packets, clipped, cut_short, .. } =
        dis::convert(file, &options, selection)
            .with_context(|| format!("cannot convert {name}"))?;

    let mut trace = Trace::builder();
    for Row { time_us, host, action, tag, .. } in rows {
        let op = match action {
            Action::Subscribe => Op::Sub,
            Action::Unsubscribe => Op::Unsub,
            Action::Publish => Op::Pub,
        };
        trace.push(Event { time_us, host: host.into(), op, tag })?;
    }
    let trace = trace.finish();
    if let Some(path) = &args.output {
        let written = File::create(path).and_then(|file| trace.write(file));
        written.with_context(|| format!("cannot write {}", path.display()))?;
    } else {
        trace.write(io::stdout().lock()).map_err(output::failed)?;
    }

    errln!("packets: {packets}; PDUs: {pdus}; hosts: {hosts}");
    if cut_short {
        errln!("warning: {name} ends in the middle of a packet");
    }
    if clipped > 0 {
        errln!("warning: {clipped} clipped packets are left out; capture with tcpdump -s 0");
    }
    if hosts == 1 && args.hosts.is_none() {
        errln!("warning: one simulation sent everything; --hosts N shares its entities out");
    }
    Ok(())
}
