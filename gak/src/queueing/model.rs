//! The hosts, their speeds, and the simulation of their queues.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{Connection, Outcome, Scheme};
use crate::gaks::connections::Group;
use crate::gaks::{irloc, loc};
use crate::{HostId, HostSet};

/// Messages are made for this long, and each is then followed to its end. Time moves in whole ms.
const RUN_MS: f64 = 10_000.0;
/// Receptions in one run, were every message broadcast.
const MAX_RECEPTIONS: f64 = 2e7;

/// A cluster in which each host sends one message at a time, and receives one at a time.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Model {
    /// The number of hosts.
    pub hosts: u16,
    /// The time to send one copy, ts.
    pub send_ms: u32,
    /// The time to receive one message, tr.
    pub receive_ms: u32,
    /// The time on the way, tp.
    pub propagation_ms: u32,
    /// The pairs of sender and receiver whose time on the way is different.
    pub links_ms: BTreeMap<(HostId, HostId), u32>,
    /// The tolerable latency, tmax.
    pub tolerable_ms: u32,
    /// The seed of each connection's phase. Within a connection, messages are evenly spaced.
    pub seed: u64,
}

/// Why connections cannot be simulated.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ModelError {
    /// A connection, counted from 1, names a host that the model lacks.
    #[error("connection {0} names host {1}, but there are {2} hosts, counted from 0")]
    NoSuchHost(usize, HostId, u16),
    /// A connection has no receivers, or its sender is among them.
    #[error("connection {0} needs one receiver or more, and its sender cannot be one")]
    Receivers(usize),
    /// A connection's rate is not a positive number.
    #[error("connection {0} has rate {1}; give messages a second, above 0")]
    Rate(usize, f64),
    /// The run would take too long.
    #[error(
        "the run could make {0:.1e} receptions, over the limit of {MAX_RECEPTIONS:e}; use lower rates or fewer hosts"
    )]
    TooLarge(f64),
}

/// The published setting: 10 hosts, 10 ms for each step, and a tolerable latency of 1 s.
impl Default for Model {
    fn default() -> Self {
        Self {
            hosts: 10,
            send_ms: 10,
            receive_ms: 10,
            propagation_ms: 10,
            links_ms: BTreeMap::new(),
            tolerable_ms: 1000,
            seed: 0,
        }
    }
}

struct Arrival {
    at_ms: u64,
    made_ms: u64,
    wanted: bool,
}

impl Model {
    /// Carries `connections` by `scheme`, which may use so many multicast `groups`, for 10 s.
    pub fn evaluate(
        &self,
        connections: &[Connection],
        scheme: Scheme,
        groups: usize,
    ) -> Result<Outcome, ModelError> {
        self.check(connections)?;
        let copies = self.copies(connections, scheme, groups);
        let mut busy_ms = vec![0.0; self.hosts.into()];
        for (connection, copies) in connections.iter().zip(&copies) {
            busy_ms[connection.sender.index()] +=
                copies.len() as f64 * connection.rate * f64::from(self.send_ms);
        }
        let sender_overloaded = busy_ms.iter().any(|&each_second| each_second > 1000.0);

        let mut outcome = Outcome { sender_overloaded, ..Outcome::default() };
        for arrivals in self.send(connections, &copies) {
            self.receive(arrivals, &mut outcome);
        }
        outcome.delivery_ms /= outcome.delivered.max(1) as f64;
        outcome.queue_ms /= (outcome.delivered + outcome.extraneous).max(1) as f64;
        Ok(outcome)
    }

    fn check(&self, connections: &[Connection]) -> Result<(), ModelError> {
        for (number, connection) in (1..).zip(connections) {
            if let Some(host) = connection.hosts().iter().find(|host| host.0 >= self.hosts) {
                return Err(ModelError::NoSuchHost(number, host, self.hosts));
            }
            if connection.receivers.is_empty() || connection.receivers.contains(connection.sender) {
                return Err(ModelError::Receivers(number));
            }
            if !(connection.rate > 0.0 && connection.rate.is_finite()) {
                return Err(ModelError::Rate(number, connection.rate));
            }
        }
        let messages: f64 = connections.iter().map(|one| (one.rate * RUN_MS / 1000.0).ceil()).sum();
        match messages * f64::from(self.hosts) {
            receptions if receptions > MAX_RECEPTIONS => Err(ModelError::TooLarge(receptions)),
            _ => Ok(()),
        }
    }

    /// For each connection, who hears each copy of a message.
    fn copies(
        &self,
        connections: &[Connection],
        scheme: Scheme,
        count: usize,
    ) -> Vec<Vec<HostSet>> {
        let capacity = 1000.0 / f64::from(self.receive_ms);
        let groups = match scheme {
            Scheme::PointToPoint => Vec::new(),
            Scheme::Broadcast => {
                let members = (0..self.hosts).map(HostId).collect();
                vec![Group {
                    members,
                    connections: (0..connections.len()).collect(),
                    ..Group::default()
                }]
            }
            Scheme::Loc => loc::group(connections, count, capacity),
            Scheme::Irloc => irloc::group(connections, count, capacity),
        };
        let singly =
            |one: &Connection| one.receivers.iter().map(|host| HostSet::new().with(host)).collect();
        let mut copies: Vec<Vec<HostSet>> = connections.iter().map(singly).collect();
        for group in groups {
            for &number in &group.connections {
                let mut hearers = group.members.clone();
                hearers.remove(connections[number].sender);
                copies[number] = vec![hearers];
            }
        }
        copies
    }

    /// Runs the senders, and returns what arrives at each host.
    fn send(&self, connections: &[Connection], copies: &[Vec<HostSet>]) -> Vec<Vec<Arrival>> {
        let mut rng = Rng::with_seed(self.seed);
        let mut messages = Vec::new();
        for (number, connection) in connections.iter().enumerate() {
            let phase = rng.f64();
            let times = (0..).map(|count| (f64::from(count) + phase) * 1000.0 / connection.rate);
            messages.extend(times.take_while(|&ms| ms < RUN_MS).map(|ms| (ms as u64, number)));
        }
        messages.sort_unstable();

        let mut free_at_ms = vec![0; self.hosts.into()];
        let mut arrivals: Vec<_> = (0..self.hosts).map(|_| Vec::new()).collect();
        for (made_ms, number) in messages {
            let Connection { sender, ref receivers, .. } = connections[number];
            let sent_ms = &mut free_at_ms[sender.index()];
            for hearers in &copies[number] {
                *sent_ms = made_ms.max(*sent_ms) + u64::from(self.send_ms);
                for host in hearers.iter() {
                    let way_ms = self.links_ms.get(&(sender, host)).unwrap_or(&self.propagation_ms);
                    let at_ms = *sent_ms + u64::from(*way_ms);
                    arrivals[host.index()].push(Arrival {
                        at_ms,
                        made_ms,
                        wanted: receivers.contains(host),
                    });
                }
            }
        }
        arrivals
    }

    /// Runs one receiver's queue, and adds to the sums in `outcome`.
    fn receive(&self, mut arrivals: Vec<Arrival>, outcome: &mut Outcome) {
        arrivals.sort_by_key(|arrival| arrival.at_ms);
        let (step_ms, tolerable_ms) = (u64::from(self.receive_ms), u64::from(self.tolerable_ms));
        let (mut free_at_ms, mut delivered, mut total_ms) = (0_u64, 0, 0.0);
        for Arrival { at_ms, made_ms, wanted } in arrivals {
            let wait_ms = free_at_ms.saturating_sub(at_ms);
            free_at_ms = at_ms + wait_ms + step_ms;
            outcome.queue_ms += wait_ms as f64;
            outcome.longest_queue =
                outcome.longest_queue.max(wait_ms.div_ceil(step_ms.max(1)) as usize);
            if wanted {
                delivered += 1;
                total_ms += (free_at_ms - made_ms) as f64;
                outcome.late += u64::from(free_at_ms - made_ms > tolerable_ms);
            } else {
                outcome.extraneous += 1;
            }
        }
        outcome.delivered += delivered;
        outcome.delivery_ms += total_ms;
        outcome.receiver_overloaded |= total_ms > delivered as f64 * tolerable_ms as f64;
    }
}
