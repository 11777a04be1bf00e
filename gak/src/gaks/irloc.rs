//! `irloc`: Morse's input-restricted LOC, which minds what each receiver already takes in.

use super::by_destination;
use super::connections::{self, Connection, Group};
use crate::registry::Made;
use crate::{HostSet, Options};

pub(super) fn make(_: &Options) -> Made {
    by_destination::from_grouping(group)
}

/// Seeds each group with the connection that gains most, and adds the others, in order of gain,
/// that do more good than harm and push no host's input past `capacity`.
pub(crate) fn group(connections: &[Connection], count: usize, capacity: f64) -> Vec<Group> {
    // A host's input is all that it wants, however that is sent, plus its false hits so far.
    let mut inputs = connections::inputs(connections);
    let mut waiting = connections::ranked(connections, Connection::gain);
    waiting.retain(|&number| connections[number].gain() > 0.0);
    let mut groups = Vec::new();
    while groups.len() < count && !waiting.is_empty() {
        let members = connections[waiting[0]].receivers.clone();
        let mut group = Group { members, ..Group::default() };
        waiting.retain(|&number| {
            let connection = &connections[number];
            let newcomers = connection.receivers.without(&group.members);
            let unwilling = group.members.without(&connection.hosts());
            let harm =
                group.weight * newcomers.len() as f64 + connection.rate * unwilling.len() as f64;
            let can_take = |hosts: &HostSet, more: f64| {
                hosts.iter().all(|host| inputs[host.index()] + more <= capacity)
            };
            let fits = connection.gain() > harm
                && can_take(&unwilling, connection.rate)
                && can_take(&newcomers, group.weight);
            if fits {
                unwilling.iter().for_each(|host| inputs[host.index()] += connection.rate);
                newcomers.iter().for_each(|host| inputs[host.index()] += group.weight);
                group.members.union_with(&newcomers);
                group.weight += connection.rate;
                group.connections.push(number);
            }
            !fits
        });
        groups.push(group);
    }
    groups
}
