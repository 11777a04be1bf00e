//! `loc`: Morse's largest outgoing connection algorithm, for HLA multicast groups.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::HashMap;

use super::by_destination;
use super::connections::{self, Connection, Group};
use crate::Options;
use crate::registry::Made;

pub(super) fn make(_: &Options) -> Made {
    by_destination::from_grouping(group)
}

/// Fills each group in turn, from the largest connection and then from those of its members, for
/// as long as the group's weight stays within `capacity`.
pub(crate) fn group(connections: &[Connection], count: usize, capacity: f64) -> Vec<Group> {
    let order = connections::ranked(connections, |one| one.receivers.len() as f64 * one.rate);
    let mut ranks_by_sender = HashMap::<_, Vec<usize>>::default();
    for (rank, &number) in order.iter().enumerate() {
        ranks_by_sender.entry(connections[number].sender).or_default().push(rank);
    }
    let mut grouped = vec![false; order.len()];
    let mut groups = Vec::new();
    for seed in 0..order.len() {
        if groups.len() == count {
            break;
        }
        let mut group = Group::default();
        let mut outgoing = BinaryHeap::from([Reverse(seed)]);
        while let Some(Reverse(rank)) = outgoing.pop() {
            let connection = &connections[order[rank]];
            if grouped[rank] || group.weight + connection.rate > capacity {
                continue;
            }
            grouped[rank] = true;
            group.weight += connection.rate;
            group.connections.push(order[rank]);
            for host in connection.hosts().without(&group.members).iter() {
                group.members.insert(host);
                let ranks = ranks_by_sender.get(&host).into_iter().flatten();
                outgoing.extend(ranks.filter(|&&rank| !grouped[rank]).map(|&rank| Reverse(rank)));
            }
        }
        groups.extend(Some(group).filter(|group| !group.connections.is_empty()));
    }
    groups
}
