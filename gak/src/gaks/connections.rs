//! Demand as connections: one sender, its receivers and a rate.

use foldhash::HashMap;

use crate::{Demand, HostId, HostSet};

/// A stream of messages from one host to some others.
#[derive(Clone, Debug, PartialEq)]
pub struct Connection {
    /// Who sends.
    pub sender: HostId,
    /// Who wants the messages, the sender not among them.
    pub receivers: HostSet,
    /// Messages a second: the connection's weight.
    pub rate: f64,
}

impl Connection {
    /// The receivers and the sender.
    pub(crate) fn hosts(&self) -> HostSet {
        self.receivers.with(self.sender)
    }

    /// The sends that a channel could save each second.
    pub(crate) fn gain(&self) -> f64 {
        self.rate * self.receivers.len().saturating_sub(1) as f64
    }
}

/// The flows that some other host wants, with those of one sender to the same hosts added up.
pub(super) fn of(demand: &Demand) -> Vec<Connection> {
    let (mut places, mut connections) = (HashMap::default(), Vec::new());
    for tag in demand.tags() {
        for flow in tag.flows.iter().filter(|flow| tag.subscribers.len_without(flow.sender) > 0) {
            let mut receivers = tag.subscribers.clone();
            receivers.remove(flow.sender);
            let place = *places.entry((flow.sender, receivers.clone())).or_insert_with(|| {
                connections.push(Connection { sender: flow.sender, receivers, rate: 0.0 });
                connections.len() - 1
            });
            connections[place].rate += flow.rate;
        }
    }
    connections
}

/// What each host receives a second, when it gets only what it wants.
pub(super) fn inputs(connections: &[Connection]) -> Vec<f64> {
    let mut inputs = Vec::new();
    for connection in connections {
        for host in connection.receivers.iter() {
            inputs.resize(inputs.len().max(host.index() + 1), 0.0);
            inputs[host.index()] += connection.rate;
        }
    }
    inputs
}

/// The numbers of the connections, from the greatest `key` down; of equals, the lowest first.
pub(super) fn ranked(connections: &[Connection], key: impl Fn(&Connection) -> f64) -> Vec<usize> {
    let mut keyed: Vec<_> = connections.iter().map(key).zip(0..).collect();
    keyed.sort_by(|a, b| b.0.total_cmp(&a.0));
    keyed.into_iter().map(|(_, number)| number).collect()
}

/// A multicast group, and the connections that are sent on it.
#[derive(Default)]
pub(crate) struct Group {
    pub(crate) members: HostSet,
    pub(crate) connections: Vec<usize>,
    pub(crate) weight: f64,
}

/// Makes at most so many groups, for hosts that can receive so many messages a second.
pub(crate) type Grouping = fn(&[Connection], usize, f64) -> Vec<Group>;
