//! The traffic that `cover` plans for: the latest demand, blended with the usual.
//!
//! When entities travel, the latest snapshot is the best guide and older ones mislead. When they
//! report seldom, or interest flickers, a plan fitted to one snapshot chases noise. So the blend is
//! learnt: it is the one that would have predicted the recent snapshots best.

use foldhash::HashMap;

use crate::gaks::connections::Connection;
use crate::{Demand, HostId, HostSet};

/// The usual rate is a mean over about this many snapshots.
const MEMORY: usize = 8;
/// Rates below this share of the mean connection's are forgotten.
const FADED: f64 = 0.01;
/// Past this many connections, only those in the latest snapshot are remembered.
const MAX_CONNECTIONS: usize = 65_536;
/// Among this many hosts it hardly matters which one sends. Their connections are planned as one,
/// from a host that is past the last and so on no channel.
const CROWD: usize = 12;

/// The connections among one set of hosts, each from one of them to the others.
struct Group {
    hosts: HostSet,
    /// In order of sender.
    rates: Vec<Rates>,
}

#[derive(Clone, Copy)]
struct Rates {
    sender: HostId,
    /// In the snapshot that is being read.
    now: f64,
    latest: f64,
    /// The mean before `latest`.
    usual: f64,
}

#[derive(Default)]
pub(super) struct Forecast {
    groups: Vec<Group>,
    snapshots: usize,
    hosts: usize,
    fit: Fit,
}

impl Forecast {
    /// Takes in a snapshot, and returns the connections to expect. Those of a group lie together.
    pub(super) fn next(&mut self, demand: &Demand) -> Vec<Connection> {
        // A host that leaves renumbers those after it; one that joins goes last.
        if demand.hosts() < self.hosts {
            *self = Self::default();
        }
        self.hosts = demand.hosts();
        self.read(demand);
        self.advance();

        let trust = self.fit.trust_in_latest();
        let expected = |rates: &Rates| trust * rates.latest + (1.0 - trust) * rates.usual;
        let anyone_may_send = demand.limits().producer_limit().is_none();
        let mut connections = Vec::new();
        for Group { hosts, rates } in &self.groups {
            if anyone_may_send && rates.len() > 2 && hosts.len() >= CROWD {
                let (sender, rate) =
                    (HostId(demand.hosts() as u16), rates.iter().map(expected).sum());
                connections.push(Connection { sender, receivers: hosts.clone(), rate });
                continue;
            }
            for rates in rates {
                let mut receivers = hosts.clone();
                receivers.remove(rates.sender);
                connections.push(Connection {
                    sender: rates.sender,
                    receivers,
                    rate: expected(rates),
                });
            }
        }
        connections.retain(|connection| connection.rate > 0.0);
        connections
    }

    fn read(&mut self, demand: &Demand) {
        let known = self.groups.iter().map(|group| group.hosts.clone());
        let mut places: HashMap<HostSet, usize> = known.zip(0..).collect();
        for tag in demand.tags() {
            let mut place_of = |hosts: HostSet, groups: &mut Vec<Group>| {
                *places.entry(hosts).or_insert_with_key(|hosts| {
                    groups.push(Group { hosts: hosts.clone(), rates: Vec::new() });
                    groups.len() - 1
                })
            };
            // Most senders subscribe too, and so share one group.
            let mut shared = None;
            // With fewer than two listeners, no channel beats unicast.
            for flow in tag.flows.iter().filter(|f| tag.subscribers.len_without(f.sender) > 1) {
                let mut find = || place_of(tag.subscribers.with(flow.sender), &mut self.groups);
                let subscribes = tag.subscribers.contains(flow.sender);
                let place = if subscribes { *shared.get_or_insert_with(find) } else { find() };
                let rates = &mut self.groups[place].rates;
                match rates.binary_search_by_key(&flow.sender, |rates| rates.sender) {
                    Ok(at) => rates[at].now += flow.rate,
                    Err(at) => rates.insert(
                        at,
                        Rates { sender: flow.sender, now: flow.rate, latest: 0.0, usual: 0.0 },
                    ),
                }
            }
        }
    }

    /// Learns from the snapshot just read, which then becomes the latest.
    fn advance(&mut self) {
        let share = 1.0 / self.snapshots.clamp(1, MEMORY) as f64;
        let (mut total, mut count) = (0.0, 0);
        self.fit.fade();
        for rates in self.groups.iter_mut().flat_map(|group| &mut group.rates) {
            if self.snapshots >= 2 {
                self.fit.add(rates);
            }
            rates.usual += share * (rates.latest - rates.usual);
            rates.latest = std::mem::take(&mut rates.now);
            (total, count) = (total + rates.usual, count + 1);
        }
        self.snapshots += 1;
        let faded =
            if count > MAX_CONNECTIONS { f64::INFINITY } else { FADED * total / count as f64 };
        self.groups.retain_mut(|group| {
            group.rates.retain(|rates| rates.latest > 0.0 || rates.usual > faded);
            !group.rates.is_empty()
        });
    }
}

/// The sums of a least-squares fit of `now` to `latest` and `usual`.
#[derive(Default)]
struct Fit {
    latest_latest: f64,
    latest_usual: f64,
    usual_usual: f64,
    latest_now: f64,
    usual_now: f64,
}

impl Fit {
    fn fade(&mut self) {
        let Self { latest_latest, latest_usual, usual_usual, latest_now, usual_now } = self;
        for sum in [latest_latest, latest_usual, usual_usual, latest_now, usual_now] {
            *sum *= 1.0 - 1.0 / MEMORY as f64;
        }
    }

    fn add(&mut self, &Rates { now, latest, usual, .. }: &Rates) {
        // Counts vary by their square root. Without this weight a few busy connections would decide.
        let weight = 1.0 / (latest + usual).max(f64::MIN_POSITIVE.sqrt());
        self.latest_latest += weight * latest * latest;
        self.latest_usual += weight * latest * usual;
        self.usual_usual += weight * usual * usual;
        self.latest_now += weight * latest * now;
        self.usual_now += weight * usual * now;
    }

    /// The latest snapshot's share of the blend.
    fn trust_in_latest(&self) -> f64 {
        let scale = self.latest_latest * self.usual_usual;
        let determinant = scale - self.latest_usual * self.latest_usual;
        if determinant <= 1e-6 * scale {
            // Too few snapshots, or all alike: nothing speaks against the latest.
            return 1.0;
        }
        let solve = |a: f64, b: f64| ((a - self.latest_usual * b) / determinant).max(0.0);
        let latest = solve(self.usual_usual * self.latest_now, self.usual_now);
        let usual = solve(self.latest_latest * self.usual_now, self.latest_now);
        // When no connection ever comes back, both are near zero, and the long mean is the safe guess.
        let doubt = 0.02;
        let trust = (latest + doubt / MEMORY as f64) / (latest + usual + doubt);
        // A small share of the past multiplies the connections to plan for, and changes nothing.
        if trust > 0.7 { 1.0 } else { trust }
    }
}
