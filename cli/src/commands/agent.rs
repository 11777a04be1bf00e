//! `gak agent`: keys for remote controllers, and the agent that serves them.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use clap::value_parser;
use gak_agent::{Agent, AgentOptions, ClientOptions, Grant, Keys, Rights, Transport};

use crate::cluster::ClusterArgs;
use crate::{signals, values};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Write an authority, an agent's identity, and a controller's with rights to every tag
    Keys {
        /// Where to write them
        dir: PathBuf,
        /// A name or address by which controllers will reach the agent; may be repeated
        /// [default: 127.0.0.1, ::1 and localhost]
        #[arg(long = "host", value_name = "HOST", value_delimiter = ',')]
        hosts: Vec<String>,
        #[command(flatten)]
        validity: Validity,
    },
    /// Issue another identity
    Issue {
        /// The directory that holds the authority
        dir: PathBuf,
        /// What logs and metrics will call it
        name: String,
        /// The tags that it may subscribe to: all, none, or a list such as 7,100-199,orders
        #[arg(long, value_name = "TAGS")]
        read: String,
        /// The tags that it may publish on
        #[arg(long, value_name = "TAGS", default_value = "none")]
        write: String,
        /// Let it serve as an agent or relay under this name or address; may be repeated
        #[arg(long = "host", value_name = "HOST", value_delimiter = ',')]
        hosts: Vec<String>,
        /// Also copy what its machine needs, and no other secret, into this directory
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
        #[command(flatten)]
        validity: Validity,
    },
    /// Revoke an identity; agents that use the directory drop it within a second
    Revoke {
        /// The directory that lists it
        dir: PathBuf,
        /// The identity
        name: String,
    },
    /// List the identities and their rights
    List {
        /// The directory that lists them
        dir: PathBuf,
    },
    /// Run an agent, until SIGINT or SIGTERM
    Serve(Box<Serve>),
}

#[derive(clap::Args)]
struct Validity {
    /// How long certificates last
    #[arg(long, default_value_t = 365, value_parser = value_parser!(u64).range(1..=36_500))]
    days: u64,
}

impl Validity {
    fn grant(&self, rights: Rights, hosts: Vec<String>) -> Grant {
        let until = SystemTime::now() + Duration::from_secs(self.days * 86_400);
        Grant::new(rights).hosts(hosts).until(until)
    }
}

#[derive(clap::Args)]
struct Serve {
    /// Where to listen, on both UDP and TCP; a port alone means loopback
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    listen: SocketAddr,
    /// The directory of keys, from `gak agent keys`
    #[arg(long, value_name = "DIR")]
    keys: PathBuf,
    /// Which identity in that directory [default: agent]
    #[arg(long, value_name = "NAME")]
    identity: Option<String>,
    /// The most controllers at once [default: 1024]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    max_controllers: Option<u32>,
    /// The most updates a second from one controller [default: 100000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    max_rate: Option<u64>,
    /// How long a session waits for its controller to come back [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    linger: Option<Duration>,

    /// Relay the agent at HOST:PORT to this one's controllers, joining no cluster
    #[arg(long, value_name = "ADDR", group = "upstream", help_heading = "Upstream")]
    relay: Option<String>,
    /// Link this cluster to that of the agent at HOST:PORT
    #[arg(long, value_name = "ADDR", group = "upstream", help_heading = "Upstream")]
    link: Option<String>,
    /// The keys to use there [default: those of --keys]
    #[arg(long, value_name = "DIR", requires = "upstream", help_heading = "Upstream")]
    upstream_keys: Option<PathBuf>,
    /// The most bytes a second to take from there; on a link, to send there too
    #[arg(long, value_name = "BYTES", requires = "upstream", help_heading = "Upstream")]
    budget: Option<u64>,
    /// quic, tcp, or auto for QUIC with TCP to fall back on [default: auto]
    #[arg(long, value_name = "NAME", requires = "upstream", help_heading = "Upstream")]
    transport: Option<Transport>,

    #[command(flatten)]
    cluster: ClusterArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    match args.command {
        Command::Keys { dir, hosts, validity } => {
            Keys::create(&dir, &validity.grant(Rights::all(), hosts))?;
            outln!(
                "wrote an authority and the identities agent and controller to {}",
                dir.display()
            )
        }
        Command::Issue { dir, name, read, write, hosts, out, validity } => {
            let keys = Keys::at(&dir);
            keys.issue(&name, &validity.grant(Rights::parse(&read, &write)?, hosts))?;
            if let Some(out) = &out {
                let failed = || format!("{name} is issued in {}, but not copied", dir.display());
                keys.export(&name, out).with_context(failed)?;
            }
            outln!("issued {name}; its keys are in {}", out.unwrap_or(dir).display())
        }
        Command::Revoke { dir, name } => {
            Keys::at(dir).revoke(&name)?;
            outln!("revoked {name}")
        }
        Command::List { dir } => list(&Keys::at(dir)),
        Command::Serve(args) => serve(&args),
    }
}

fn list(keys: &Keys) -> anyhow::Result<()> {
    let roster = keys.roster()?;
    let width = roster.iter().map(|identity| identity.name.chars().count()).max().unwrap_or(0);
    for identity in roster.iter() {
        let (read, write) = identity.rights.lists();
        let rights = if identity.revoked {
            "revoked".into()
        } else {
            format!("reads {read}; writes {write}")
        };
        outln!("{:width$}  {}  {rights}", identity.name, &identity.fingerprint[..16])?;
    }
    Ok(())
}

fn serve(args: &Serve) -> anyhow::Result<()> {
    let (stop, stopped) = mpsc::channel();
    signals::on_stop(move || _ = stop.send(()))?;
    let (config, options) = (args.cluster.config()?, args.options());
    let (agent, _metrics) = if let Some(upstream) = &args.relay {
        let metrics = config.metrics.map(gak_node::serve_metrics).transpose();
        let metrics = metrics.context("cannot serve metrics")?;
        let agent = Agent::relay(&options)?;
        errln!("relay of {upstream} listening on {}", agent.address());
        (agent, metrics)
    } else {
        let agent = Agent::join(&config, &options)?;
        errln!("agent of cluster {:?} listening on {}", config.cluster, agent.address());
        (agent, None)
    };
    agent.export_metrics()?;
    Ok(stopped.recv()?)
}

impl Serve {
    fn options(&self) -> AgentOptions {
        let mut options = AgentOptions::new(self.listen, &self.keys);
        options = self.identity.iter().fold(options, AgentOptions::identity);
        options = self.max_controllers.iter().fold(options, |o, &n| o.max_controllers(n as usize));
        options = self.max_rate.into_iter().fold(options, AgentOptions::max_rate);
        options = self.linger.into_iter().fold(options, AgentOptions::linger);
        options = self.budget.into_iter().fold(options, AgentOptions::upstream_budget);
        let Some(address) = self.relay.as_ref().or(self.link.as_ref()) else { return options };
        let upstream = match &self.upstream_keys {
            Some(keys) => ClientOptions::new(address, keys),
            None => self
                .identity
                .iter()
                .fold(ClientOptions::new(address, &self.keys), ClientOptions::identity),
        };
        options.upstream(upstream.transport(self.transport.unwrap_or_default()))
    }
}
