//! `gak dis`: a gateway beside one DIS simulator.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{bail, ensure};
use gak_agent::dis::{Counts, Gateway, Options, Sockets};
use gak_interest::Point;
use gak_node::Node;

use crate::cluster::ClusterArgs;
use crate::signals;
use crate::values::{address, seconds};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Args {
    /// Where the simulator sends its PDUs: unicast, broadcast or multicast; a port alone means
    /// loopback
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: SocketAddr,

    /// Where the simulator receives PDUs, in the same forms
    #[arg(long, value_name = "ADDR", value_parser = address)]
    forward: SocketAddr,

    /// How far the simulator's entities sense
    #[arg(long, value_name = "METRES", required_unless_present_any = ["all", "areas"])]
    range: Option<f64>,

    /// For a viewer: hear every PDU
    #[arg(long)]
    all: bool,

    /// For a viewer: hear a circle, given in degrees and metres; may be repeated
    #[arg(long = "area", value_name = "LAT,LON,METRES", value_parser = area)]
    #[arg(allow_hyphen_values = true)]
    areas: Vec<(Point, f64)>,

    /// Hear only this exercise; may be repeated [default: those that the simulator sends in, or
    /// all for a viewer]
    #[arg(long = "exercise", value_name = "ID")]
    exercises: Vec<u8>,

    /// Hear this radio frequency too; may be repeated
    #[arg(long = "net", value_name = "HZ")]
    nets: Vec<u64>,

    /// The address of the interface on which a multicast simulator is
    #[arg(long, value_name = "IP", default_value_t = Ipv4Addr::LOCALHOST)]
    simulator_interface: Ipv4Addr,

    #[command(flatten)]
    timing: Timing,

    #[command(flatten)]
    cluster: ClusterArgs,
}

/// The exercise's timers.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub(super) struct Timing {
    /// The longest that an entity goes between Entity State PDUs
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value = "5")]
    heartbeat: Duration,

    /// Forget an entity that is silent for this long [default: 2.4 heartbeats, or 144 for a version
    /// 7 entity at rest]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
}

impl Timing {
    pub(super) fn options(&self, range_m: f64) -> Options {
        let mut options = Options::new(range_m);
        (options.heartbeat, options.timeout) = (self.heartbeat, self.timeout);
        options
    }
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let mut options = args.timing.options(args.range.unwrap_or(0.0));
    (options.everything, options.areas) = (args.all, args.areas);
    (options.exercises, options.nets_hz) = (args.exercises, args.nets);
    options.validate()?;
    let config = args.cluster.config()?;

    // Bound first, so that what the simulator sends while the node joins is kept.
    let sockets = Sockets::open(args.listen, args.forward, args.simulator_interface)?;
    let listen = sockets.address();
    let node = Node::join(&config)?;
    let handle = node.handle();
    let mut gateway = Gateway::new(node, sockets, options)?;
    gateway.export_metrics()?;
    handle.wait_live(config.host_timeout)?;
    signals::on_stop(move || handle.close())?;
    errln!("listening on {listen}, forwarding to {}", args.forward);
    if args.listen.ip().is_multicast() && args.simulator_interface.is_loopback() {
        errln!("the group is joined on loopback; for another machine, give --simulator-interface");
    }

    let Counts { published, forwarded, filtered, repeats, broken_datagrams, unsent, .. } =
        gateway.run()?;
    errln!(
        "{published} PDUs published, {forwarded} forwarded, {filtered} out of range, \
         {repeats} repeats, {unsent} unsent; {broken_datagrams} broken datagrams"
    );
    Ok(())
}

fn area(text: &str) -> anyhow::Result<(Point, f64)> {
    let numbers: Result<Vec<f64>, _> = text.split(',').map(|part| part.trim().parse()).collect();
    let Ok(&[latitude, longitude, radius_m]) = numbers.as_deref() else {
        bail!("write three numbers, such as 36.1,-115.2,50000");
    };
    ensure!(latitude.abs() <= 90.0, "the latitude comes first, and lies from -90 to 90");
    ensure!(longitude.abs() <= 360.0, "a longitude lies from -360 to 360");
    Ok((Point::geodetic(latitude, longitude, 0.0), radius_m))
}
