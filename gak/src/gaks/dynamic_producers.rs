//! `dynamic-producers`: source groups. Quiet producers share a channel, and a busy one has several.

use super::by_destination::{self, majority, split};
use super::connections::Connection;
use crate::registry::Made;
use crate::{Demand, DestinationMap, HostSet, Options};

pub(super) fn make(_: &Options) -> Made {
    by_destination::feedback(plan)
}

/// Producers that share their channels.
#[derive(Clone, Default)]
struct Source<'a> {
    producers: HostSet,
    connections: Vec<&'a Connection>,
    load: f64,
    audience: HostSet,
}

fn plan(
    demand: &Demand,
    connections: &[Connection],
    _: &[HostSet],
    channels: usize,
) -> DestinationMap {
    let mut sources = vec![Source::default(); demand.hosts()];
    for connection in connections.iter().filter(|connection| connection.gain() > 0.0) {
        let source = &mut sources[connection.sender.index()];
        source.producers.insert(connection.sender);
        source.connections.push(connection);
        source.load += connection.gain();
    }
    sources.retain(|source| source.load > 0.0);
    sources.iter_mut().for_each(|source| source.audience = majority(&source.connections));
    merge_quiet(&mut sources, channels, demand.limits().producer_limit().unwrap_or(usize::MAX));

    // Each spare channel goes to the source with most load for each channel that it has.
    let mut shares = vec![1_u16; sources.len()];
    for _ in sources.len()..channels {
        let claim = |source: usize| sources[source].load / f64::from(shares[source]);
        let busiest = (0..sources.len()).max_by(|&a, &b| claim(a).total_cmp(&claim(b)));
        busiest.into_iter().for_each(|source| shares[source] += 1);
    }
    let (mut members, mut producers) = (Vec::new(), Vec::new());
    for (source, share) in sources.iter().zip(shares) {
        members.extend(split(&source.connections, share.into()));
        producers.resize(members.len(), source.producers.clone());
    }
    DestinationMap { members, producers: Some(producers) }
}

/// Merges the quietest source into the one with the likest audience, until each is worth a channel.
fn merge_quiet(sources: &mut Vec<Source<'_>>, channels: usize, most_producers: usize) {
    let fair_load = sources.iter().map(|source| source.load).sum::<f64>() / channels as f64;
    loop {
        sources.sort_by(|a, b| b.load.total_cmp(&a.load));
        let crowded = sources.len() > channels;
        let Some(quiet) = sources.pop_if(|source| crowded || source.load < fair_load / 2.0) else {
            return;
        };
        let room = most_producers.saturating_sub(quiet.producers.len());
        let open = sources.iter_mut().filter(|source| source.producers.len() <= room);
        // With no room anywhere, the quiet source goes by unicast.
        if let Some(like) = open.min_by_key(|source| source.audience.distance(&quiet.audience)) {
            like.producers.union_with(&quiet.producers);
            like.connections.extend(quiet.connections);
            like.load += quiet.load;
        }
    }
}
