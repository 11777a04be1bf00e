//! What the GAKs that route by destination share, `cover` aside.

use foldhash::HashMap;

use super::by_value::busiest;
use super::connections::{self, Connection, Grouping};
use super::fixed;
use crate::registry::Made;
use crate::route::Prices;
use crate::{ChannelId, Channels, Demand, DestinationMap, Gak, HostSet, Limits, Map, cover};

/// A new map must cut the cost of the traffic by this share.
const LEAST_GAIN: f64 = 0.005;

struct Feedback<F>(F);

/// A GAK that starts as unicast, and replans with `plan`, which is given some connections, the
/// members of the current channels and one channel or more.
pub(super) fn feedback(
    plan: impl FnMut(&Demand, &[Connection], &[HostSet], usize) -> DestinationMap + Send + 'static,
) -> Made {
    Ok(Box::new(Feedback(plan)))
}

/// A GAK whose channels are the groups of one of Morse's algorithms.
pub(super) fn from_grouping(grouping: Grouping) -> Made {
    feedback(move |demand, connections, _, channels| {
        // On a fabric with room to spare, a bound from its speed alone would let one group take
        // everything. So a host is also held to twice what the busiest host really wants.
        let busiest = connections::inputs(connections).into_iter().fold(0.0, f64::max);
        let capacity = (1e9 / demand.receive_cost()).min(2.0 * busiest);
        let groups = grouping(connections, channels, capacity).into_iter();
        DestinationMap { members: groups.map(|group| group.members).collect(), producers: None }
    })
}

impl<F> Gak for Feedback<F>
where
    F: FnMut(&Demand, &[Connection], &[HostSet], usize) -> DestinationMap + Send,
{
    fn initial(&mut self, _: &Limits) -> Map {
        Map::unicast()
    }

    fn replans(&self) -> bool {
        true
    }

    fn replan(&mut self, demand: &Demand, current: &Map) -> Option<Map> {
        let (connections, prices) = (connections::of(demand), Prices::of(demand));
        let channels = demand.limits().destination_channels().into();
        if channels == 0 || connections.is_empty() {
            return None;
        }
        let members = match current {
            Map::ByDestination(map) => &map.members[..map.members.len().min(channels)],
            Map::ByValue(_) => &[],
        };
        let mut next =
            aligned((self.0)(demand, &connections, members, channels), members, channels);
        if let (None, Some(most)) = (&next.producers, demand.limits().producer_limit()) {
            next.producers = Some(busiest_producers(&next.members, &connections, prices, most));
        }
        let next = fixed::fit(Map::ByDestination(next), demand.limits());
        let cost =
            |map| connections.iter().map(|connection| cost(map, connection, prices)).sum::<f64>();
        (cost(&next) < (1.0 - LEAST_GAIN) * cost(current)).then_some(next)
    }
}

/// The channels that a connection would take, if it could send on any.
pub(super) fn route(members: &[HostSet], connection: &Connection, prices: Prices) -> Channels {
    cover(members, &connection.receivers, connection.sender, prices.send, prices.receive, |_| true)
}

fn cost(map: &Map, connection: &Connection, prices: Prices) -> f64 {
    let Connection { sender, ref receivers, rate } = *connection;
    let (mut left, mut cost) = (receivers.clone(), 0.0);
    if let Map::ByDestination(DestinationMap { members, .. }) = map {
        let usable = |channel| map.may_send(sender, channel);
        for channel in cover(members, receivers, sender, prices.send, prices.receive, usable) {
            cost += prices.channel(members[channel.index()].len_without(sender));
            left.subtract(&members[channel.index()]);
        }
    }
    rate * (cost + prices.unicast(left.len()))
}

fn busiest_producers(
    members: &[HostSet],
    connections: &[Connection],
    prices: Prices,
    most: usize,
) -> Vec<HostSet> {
    let mut rates = vec![HashMap::default(); members.len()];
    for connection in connections {
        for channel in route(members, connection, prices) {
            *rates[channel.index()].entry(connection.sender).or_default() += connection.rate;
        }
    }
    rates.into_iter().map(|rates| busiest(rates, most)).collect()
}

/// Puts each group on the free channel whose members are most like it, to spare hosts a join.
fn aligned(map: DestinationMap, current: &[HostSet], channels: usize) -> DestinationMap {
    let nobody = HostSet::new();
    let mut free: Vec<_> =
        (0..channels.min(current.len().max(map.members.len())) as u16).map(ChannelId).collect();
    let mut members = vec![HostSet::new(); free.len()];
    let mut producers = map.producers.as_ref().map(|_| members.clone());
    // Unchanged groups choose first.
    let mut order: Vec<_> = (0..map.members.len()).collect();
    order.sort_by_cached_key(|&group| !current.contains(&map.members[group]));
    for group in order {
        let distance = |id: ChannelId| {
            current.get(id.index()).unwrap_or(&nobody).distance(&map.members[group])
        };
        let Some(place) = (0..free.len()).min_by_key(|&place| distance(free[place])) else { break };
        let channel = free.remove(place).index();
        members[channel] = map.members[group].clone();
        if let (Some(to), Some(from)) = (&mut producers, &map.producers) {
            to[channel] = from[group].clone();
        }
    }
    DestinationMap { members, producers }
}

/// Parts connections into at most `count` groups of like receivers, and returns each one's hosts.
///
/// A group's hosts are those that want over half of its traffic; the others are cheaper by unicast.
pub(super) fn split(connections: &[&Connection], count: usize) -> Vec<HostSet> {
    if count == 0 {
        return Vec::new();
    }
    let mut centres = Vec::new();
    // For each connection, how far it is from the nearest centre, and which that is.
    let mut nearest: Vec<_> = connections.iter().map(|one| (one.receivers.len() + 1, 0)).collect();
    while centres.len() < count {
        let misfit = |number: usize| connections[number].rate * nearest[number].0 as f64;
        let worst = (0..connections.len()).max_by(|&a, &b| misfit(a).total_cmp(&misfit(b)));
        let Some(worst) = worst.filter(|&number| misfit(number) > 0.0) else { break };
        let centre = connections[worst].hosts();
        for (connection, nearest) in connections.iter().zip(&mut nearest) {
            *nearest = (*nearest).min((connection.hosts().distance(&centre), centres.len()));
        }
        centres.push(centre);
    }
    let mut groups = vec![Vec::new(); centres.len()];
    for (connection, (_, centre)) in connections.iter().zip(nearest) {
        groups[centre].push(*connection);
    }
    groups.iter().map(|group| majority(group)).collect()
}

/// The hosts that send or want over half of the connections' traffic.
pub(super) fn majority(connections: &[&Connection]) -> HostSet {
    let mut rates = HashMap::<_, f64>::default();
    for connection in connections {
        connection
            .hosts()
            .iter()
            .for_each(|host| *rates.entry(host).or_default() += connection.rate);
    }
    let total: f64 = connections.iter().map(|connection| connection.rate).sum();
    rates.into_iter().filter(|&(_, rate)| 2.0 * rate > total).map(|(host, _)| host).collect()
}
