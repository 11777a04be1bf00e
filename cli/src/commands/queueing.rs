//! `gak queueing`: judges LOC and IRLOC by queueing, on random connections or on the user's own.

use clap::value_parser;
use gak::HostId;
use gak::queueing::{Connection, Model, Outcome, Scheme, random_connections};
use serde_json::json;

const SCHEMES: [(Scheme, &str); 4] = [
    (Scheme::PointToPoint, "point-to-point"),
    (Scheme::Broadcast, "broadcast"),
    (Scheme::Loc, "loc"),
    (Scheme::Irloc, "irloc"),
];
/// The published experiment's numbers of connections and of groups.
const SHAPES: [(usize, usize); 3] = [(5, 2), (5, 3), (6, 2)];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Judge this connection, and not random ones: 0:1,2,3:20 is 20 messages a second from host 0
    /// to hosts 1, 2 and 3. Repeat it for each connection
    #[arg(long, value_name = "FROM:TO,..:RATE", value_parser = connection)]
    connection: Vec<Connection>,

    /// Multicast groups for those connections
    #[arg(long, value_name = "N", default_value_t = 2, requires = "connection")]
    groups: usize,

    /// Random sets of each shape: 5 connections in 2 groups, 5 in 3, and 6 in 2
    #[arg(long, value_name = "N", default_value_t = 10, conflicts_with = "connection")]
    #[arg(value_parser = value_parser!(u32).range(1..=10_000))]
    sets: u32,

    /// A random connection's rate is uniform from 1 to this many messages a second
    #[arg(long, value_name = "N", default_value_t = 40, conflicts_with = "connection")]
    #[arg(value_parser = value_parser!(u32).range(1..=1000))]
    max_rate: u32,

    /// Hosts, counted from 0
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u16).range(2..=1024))]
    hosts: u16,

    /// The time to send one copy, ts
    #[arg(long, value_name = "MS", default_value_t = 10)]
    send_ms: u32,

    /// The time to receive one message, tr
    #[arg(long, value_name = "MS", default_value_t = 10)]
    receive_ms: u32,

    /// The time on the way, tp
    #[arg(long, value_name = "MS", default_value_t = 10)]
    propagation_ms: u32,

    /// Another time on the way for one pair of hosts, in both directions. It can be repeated
    #[arg(long, value_name = "HOST:HOST:MS", value_parser = link)]
    link: Vec<(HostId, HostId, u32)>,

    /// The tolerable latency, tmax
    #[arg(long, value_name = "MS", default_value_t = 1000)]
    tolerable_ms: u32,

    /// The same seed draws the same connections
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// Print every outcome of every set, as JSON
    #[arg(long)]
    json: bool,
}

fn host(text: &str) -> Option<HostId> {
    text.trim().parse().ok().map(HostId)
}

fn fields(text: &str) -> Option<[&str; 3]> {
    text.split(':').map(str::trim).collect::<Vec<_>>().try_into().ok()
}

fn connection(text: &str) -> Result<Connection, &'static str> {
    let parsed = fields(text).and_then(|[from, to, rate]| {
        let receivers = to.split(',').map(host).collect::<Option<_>>()?;
        Some(Connection { sender: host(from)?, receivers, rate: rate.parse().ok()? })
    });
    parsed.ok_or("expected a sender, its receivers and a rate, such as 0:1,2,3:20")
}

fn link(text: &str) -> Result<(HostId, HostId, u32), &'static str> {
    let parsed = fields(text).and_then(|[a, b, ms]| Some((host(a)?, host(b)?, ms.parse().ok()?)));
    parsed.ok_or("expected two hosts and whole milliseconds, such as 0:3:80")
}

/// One set of connections, and how each scheme fared with it.
struct Trial {
    connections: Vec<Connection>,
    groups: usize,
    outcomes: Vec<Outcome>,
}

impl Args {
    fn model(&self) -> anyhow::Result<Model> {
        let mut model = Model::default();
        (model.hosts, model.seed, model.tolerable_ms) = (self.hosts, self.seed, self.tolerable_ms);
        (model.send_ms, model.receive_ms) = (self.send_ms, self.receive_ms);
        model.propagation_ms = self.propagation_ms;
        for &(a, b, ms) in &self.link {
            let (last, hosts) = (a.max(b), self.hosts);
            anyhow::ensure!(
                last.0 < hosts,
                "--link names host {last}, but there are {hosts} hosts, counted from 0"
            );
            model.links_ms.extend([((a, b), ms), ((b, a), ms)]);
        }
        Ok(model)
    }

    fn sets(&self) -> Vec<(Vec<Connection>, usize)> {
        if !self.connection.is_empty() {
            return vec![(self.connection.clone(), self.groups)];
        }
        let shapes = (0..self.sets).flat_map(|_| SHAPES).zip(0_u64..);
        let drawn = shapes.map(|((count, groups), number)| {
            let seed = self.seed.rotate_left(32) ^ number;
            (random_connections(self.hosts, count, 1..=self.max_rate, seed), groups)
        });
        drawn.collect()
    }
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (model, mut trials) = (args.model()?, Vec::new());
    for (connections, groups) in args.sets() {
        let outcomes =
            SCHEMES.iter().map(|&(scheme, _)| model.evaluate(&connections, scheme, groups));
        let outcomes = outcomes.collect::<Result<_, _>>()?;
        trials.push(Trial { connections, groups, outcomes });
    }
    if args.json {
        return outln!(
            "{}",
            json!({ "version": 1, "sets": Vec::from_iter(trials.iter().map(to_json)) })
        );
    }
    print_table(&trials)?;
    if args.connection.is_empty() {
        print_contests(&trials)?;
    }
    Ok(())
}

fn to_json(trial: &Trial) -> serde_json::Value {
    let connections = trial.connections.iter().map(|one| {
        json!({ "sender": one.sender, "receivers": Vec::from_iter(one.receivers.iter()), "rate": one.rate })
    });
    let mut set = json!({ "groups": trial.groups, "connections": Vec::from_iter(connections) });
    for ((_, name), outcome) in SCHEMES.iter().zip(&trial.outcomes) {
        set[name] = json!(outcome);
    }
    set
}

fn print_table(trials: &[Trial]) -> anyhow::Result<()> {
    outln!(
        "scheme                failed  delivery ms  queue ms  longest queue     late  extraneous"
    )?;
    for (column, (_, name)) in SCHEMES.iter().enumerate() {
        let outcomes = || trials.iter().map(|trial| &trial.outcomes[column]);
        let mean = |of: fn(&Outcome) -> f64| outcomes().map(of).sum::<f64>() / trials.len() as f64;
        let failed = outcomes().filter(|outcome| outcome.failed()).count();
        outln!(
            "{name:<14} {:>13} {:>12.1} {:>9.1} {:>14.1} {:>8.0} {:>11.0}",
            format!("{failed} of {}", trials.len()),
            mean(|outcome| outcome.delivery_ms),
            mean(|outcome| outcome.queue_ms),
            mean(|outcome| outcome.longest_queue as f64),
            mean(|outcome| outcome.late as f64),
            mean(|outcome| outcome.extraneous as f64),
        )?;
    }
    Ok(())
}

fn print_contests(trials: &[Trial]) -> anyhow::Result<()> {
    outln!("(means over all the sets, the failed ones included)\n")?;
    for (ours, theirs) in [(2, 0), (2, 1), (3, 2)] {
        let ranks =
            || trials.iter().map(|trial| trial.outcomes[ours].rank(&trial.outcomes[theirs]));
        let better = ranks().filter(|rank| rank.is_lt()).count();
        let worse = ranks().filter(|rank| rank.is_gt()).count();
        let (ours, theirs, equal) =
            (SCHEMES[ours].1, SCHEMES[theirs].1, trials.len() - better - worse);
        outln!("{ours} against {theirs}: better in {better}, equal in {equal}, worse in {worse}")?;
    }
    Ok(())
}
