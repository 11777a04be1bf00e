//! `cover`: channels are host sets, and senders cover each update's subscribers with them.
//!
//! The planner starts from the map in use and changes one channel at a time. It keeps a change only
//! if the senders' own routing then saves more than the change costs in joins and control traffic,
//! so most channels stay as they are, and a settled cluster gets no new map at all.

mod forecast;
mod index;
mod plan;
mod sample;
mod search;
mod shape;
mod toll;

use std::time::Duration;

use fastrand::Rng;

use self::forecast::Forecast;
use self::plan::Plan;
use self::sample::sample;
use self::search::Search;
use self::toll::Toll;
use super::connections::Connection;
use super::fixed;
use crate::registry::Made;
use crate::{Demand, DestinationMap, Gak, HostId, HostSet, Limits, Map, Options};

/// The work allowed in one replan: about 0.1 s. Steps are counted, not timed, so that runs repeat.
const BUDGET_STEPS: usize = 9_000_000;
/// Connections are sampled so that the budget would route them all this many times.
const MIN_PASSES: usize = 25;
/// Past this age, a map's having stood says no more about how long the next will.
const MAX_AGE: Duration = Duration::from_secs(60);

struct Cover {
    forecast: Forecast,
    rng: Rng,
    /// How long the map in use has stood.
    age: Duration,
}

pub(super) fn make(options: &Options) -> Made {
    let rng = Rng::with_seed(options.seed);
    Ok(Box::new(Cover { forecast: Forecast::default(), rng, age: Duration::ZERO }))
}

impl Gak for Cover {
    fn initial(&mut self, _: &Limits) -> Map {
        Map::unicast()
    }

    fn replans(&self) -> bool {
        true
    }

    fn replan(&mut self, demand: &Demand, current: &Map) -> Option<Map> {
        if demand.limits().destination_channels() == 0 || demand.send_cost() <= 0.0 {
            return None;
        }
        let expected = self.forecast.next(demand);
        if expected.is_empty() {
            return None;
        }
        let live = working_copy(current, demand);
        // Demand that has held still will probably go on so, which justifies finer changes.
        let horizon = demand.horizon().clamp(Duration::from_millis(50), Duration::from_secs(3600));
        let toll = Toll::new(&live, demand, 2 * horizon + self.age / 2);
        self.age = MAX_AGE.min(self.age + horizon);

        let affordable = BUDGET_STEPS / MIN_PASSES / (8 + mean_offers(&expected, &live));
        let (next, pays) = if expected.len() <= affordable {
            self.improve(&expected, &live, &toll, demand, BUDGET_STEPS)?
        } else {
            let [fitted, fresh] = [(); 2].map(|()| sample(&expected, affordable, &mut self.rng));
            let (next, _) = self.improve(&fitted, &live, &toll, demand, BUDGET_STEPS * 2 / 3)?;
            // A plan flatters itself on the sample that it was fitted to, so another one judges it.
            let net =
                |map: &DestinationMap| toll.net_saving(&Plan::new(&fresh, demand, map.clone()));
            let pays = net(&next) > net(&live) + toll.fixed();
            (next, pays)
        };
        pays.then(|| {
            self.age = Duration::ZERO;
            Map::ByDestination(trimmed(next))
        })
    }
}

impl Cover {
    /// The best map found for `connections`, and whether it repays its tolls.
    fn improve(
        &mut self,
        connections: &[Connection],
        live: &DestinationMap,
        toll: &Toll<'_>,
        demand: &Demand,
        budget: usize,
    ) -> Option<(DestinationMap, bool)> {
        let mut starts = vec![Plan::new(connections, demand, live.clone())];
        let to_beat = starts[0].saving() + toll.fixed();
        if demand.limits().memberships_per_host < demand.limits().channels {
            // Hosts that can join no more block most single changes, so try a fresh start too.
            starts.push(Plan::new(connections, demand, working_copy(&Map::unicast(), demand)));
        }
        let budget = budget / starts.len();
        let (net_saving, best) = starts
            .into_iter()
            .map(|start| Search::new(start, toll, demand).run(budget, &mut self.rng))
            .map(|plan| (toll.net_saving(&plan), plan))
            .max_by(|a, b| a.0.total_cmp(&b.0))?;
        Some((best.into_map(), net_saving > to_beat))
    }
}

/// The map in use, within the limits and the hosts of `demand`, with every channel listed.
fn working_copy(current: &Map, demand: &Demand) -> DestinationMap {
    let channels = demand.limits().destination_channels().into();
    let mut map = match fixed::fit(current.clone(), demand.limits()) {
        Map::ByDestination(map) => map,
        Map::ByValue(_) => DestinationMap::default(),
    };
    let everyone: HostSet = (0..demand.hosts() as u16).map(HostId).collect();
    map.producers = demand.limits().producer_limit().map(|_| map.producers.unwrap_or_default());
    for sets in [Some(&mut map.members), map.producers.as_mut()].into_iter().flatten() {
        sets.resize(channels, HostSet::new());
        sets.iter_mut().for_each(|hosts| hosts.intersect_with(&everyone));
    }
    map
}

/// Drops the empty channels at the end, which would only lengthen the map on the wire.
fn trimmed(mut map: DestinationMap) -> DestinationMap {
    let used = map.members.iter().rposition(|hosts| !hosts.is_empty()).map_or(0, |last| last + 1);
    map.members.truncate(used);
    map.producers.iter_mut().for_each(|producers| producers.truncate(used));
    map
}

/// About how many channels each connection has to choose from, which is what routing it costs.
fn mean_offers(connections: &[Connection], map: &DestinationMap) -> usize {
    let probes = connections.iter().step_by(connections.len().div_ceil(64));
    let offers = probes.clone().map(|connection| {
        map.members
            .iter()
            .filter(|hosts| 2 * hosts.intersection_len(&connection.receivers) > hosts.len())
            .count()
    });
    offers.sum::<usize>() / probes.len()
}
