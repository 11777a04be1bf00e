//! `dynamic-consumers`: destination groups. Little-used channels merge, and overloaded ones split
//! with the channels that this frees.

use super::by_destination::{self, majority, split};
use super::connections::Connection;
use crate::registry::Made;
use crate::route::Prices;
use crate::{Demand, DestinationMap, HostSet, Options};

/// A channel is little used under this share of the mean load.
const LITTLE: f64 = 0.25;

pub(super) fn make(_: &Options) -> Made {
    by_destination::feedback(plan)
}

struct Group<'a> {
    members: HostSet,
    users: Vec<&'a Connection>,
}

impl Group<'_> {
    fn load(&self) -> f64 {
        self.users.iter().map(|user| user.gain()).sum()
    }

    /// The false hits and the extra sends that come of serving unlike connections alike.
    fn overload(&self) -> f64 {
        self.users.iter().map(|user| user.rate * user.hosts().distance(&self.members) as f64).sum()
    }
}

fn plan(
    demand: &Demand,
    connections: &[Connection],
    current: &[HostSet],
    channels: usize,
) -> DestinationMap {
    let mut groups: Vec<_> = current
        .iter()
        .map(|members| Group { members: members.clone(), users: Vec::new() })
        .collect();
    let mut unserved = Vec::new();
    for connection in connections.iter().filter(|connection| connection.gain() > 0.0) {
        match by_destination::route(current, connection, Prices::of(demand)).first() {
            Some(channel) => groups[channel.index()].users.push(connection),
            None => unserved.push(connection),
        }
    }
    groups.retain(|group| !group.users.is_empty());
    if groups.len() == channels {
        merge_little_used(&mut groups);
    }

    // What goes by unicast is the load of a channel with no members, and it splits like any other.
    let spare = channels - groups.len();
    groups.push(Group { members: HostSet::new(), users: unserved });
    let overloads: Vec<_> = groups.iter().map(Group::overload).collect();
    let mut extra = vec![0; groups.len()];
    for _ in 0..spare {
        let claim = |group: usize| overloads[group] / f64::from(1 + extra[group]);
        let neediest = (0..groups.len()).max_by(|&a, &b| claim(a).total_cmp(&claim(b)));
        neediest.into_iter().for_each(|group| extra[group] += 1_u16);
    }
    let members = groups.iter().zip(extra).flat_map(|(group, extra)| {
        split(&group.users, usize::from(extra) + usize::from(!group.members.is_empty()))
    });
    DestinationMap { members: members.collect(), producers: None }
}

/// Merges each of the least used tenth of the groups, if little used, into the one most like it.
fn merge_little_used(groups: &mut Vec<Group<'_>>) {
    groups.sort_by_cached_key(|group| std::cmp::Reverse(group.load().to_bits()));
    let mean = groups.iter().map(Group::load).sum::<f64>() / groups.len() as f64;
    for _ in 0..groups.len().div_ceil(10) {
        let Some(little) = groups.pop_if(|group| group.load() < LITTLE * mean) else { return };
        if let Some(like) =
            groups.iter_mut().min_by_key(|group| group.members.distance(&little.members))
        {
            like.users.extend(little.users);
            like.members = majority(&like.users);
        }
    }
}
