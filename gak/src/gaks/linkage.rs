//! Cuts the graph of tags into parts, breaking its lightest edges first.
//!
//! An edge's weight is the number of hosts that its tags share. Breaking edges from the lightest up
//! leaves the parts that breaking a maximum spanning tree does, so only that tree is built.

use foldhash::HashMap;
use smallvec::smallvec;

use crate::{ChannelId, Demand, HostSet, Tag, TagDemand, ValueMap};

/// Finding the tree takes quadratic time. Past this many nodes, the quietest go by unicast.
const MAX_NODES: usize = 16_384;

/// Tags with the same hosts, which nothing is gained by parting.
struct Node {
    hosts: HostSet,
    rate: f64,
    tags: Vec<Tag>,
}

struct Edge {
    node: usize,
    parent: usize,
    weight: usize,
}

/// Gives each part a channel. Tags that the demand omits go by unicast.
pub(super) fn group(
    demand: &Demand,
    channels: u16,
    hosts_of: fn(&TagDemand<'_>) -> HostSet,
) -> ValueMap {
    let nodes = nodes(demand, hosts_of);
    let tree = spanning_tree(&nodes);
    // Of equal edges, the one that sets the busier node free breaks first.
    let mut lightest: Vec<_> = tree.iter().map(|edge| (edge.weight, edge.node)).collect();
    lightest.sort_unstable();
    let mut parts = vec![None; nodes.len()];
    for (channel, (_, node)) in (1..channels).zip(lightest) {
        parts[node] = Some(ChannelId(channel));
    }
    for Edge { node, parent, .. } in tree {
        parts[node] = parts[node].or(parts[parent]);
    }
    let table = nodes.into_iter().zip(parts).flat_map(|(node, part)| {
        node.tags.into_iter().map(move |tag| (tag, smallvec![part.unwrap_or(ChannelId(0))]))
    });
    ValueMap { table: table.collect(), ..ValueMap::default() }
}

/// The nodes, busiest first.
fn nodes(demand: &Demand, hosts_of: fn(&TagDemand<'_>) -> HostSet) -> Vec<Node> {
    let mut by_hosts = HashMap::<HostSet, (f64, Vec<Tag>)>::default();
    for tag in demand.tags().filter(|tag| !tag.subscribers.is_empty()) {
        let (rate, tags) = by_hosts.entry(hosts_of(&tag)).or_default();
        *rate += tag.rate;
        tags.push(tag.tag);
    }
    let mut nodes: Vec<_> =
        by_hosts.into_iter().map(|(hosts, (rate, tags))| Node { hosts, rate, tags }).collect();
    nodes.sort_by(|a, b| b.rate.total_cmp(&a.rate).then(a.tags[0].cmp(&b.tags[0])));
    nodes.truncate(MAX_NODES);
    nodes
}

/// Prim's algorithm, from node 0. A node's edge comes after its parent's.
fn spanning_tree(nodes: &[Node]) -> Vec<Edge> {
    let mut outside: Vec<_> =
        (1..nodes.len()).map(|node| Edge { node, parent: 0, weight: 0 }).collect();
    let (mut tree, mut newest) = (Vec::new(), 0);
    while !outside.is_empty() {
        let (mut heaviest, mut most) = (0, 0);
        for (place, edge) in outside.iter_mut().enumerate() {
            let weight = nodes[edge.node].hosts.intersection_len(&nodes[newest].hosts);
            if weight > edge.weight {
                (edge.parent, edge.weight) = (newest, weight);
            }
            if edge.weight > most {
                (heaviest, most) = (place, edge.weight);
            }
        }
        newest = outside[heaviest].node;
        tree.push(outside.swap_remove(heaviest));
    }
    tree
}
