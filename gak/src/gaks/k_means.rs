//! `k-means`: clusters tags by their subscribers, and unicasts those for which that is cheaper.
//!
//! A cluster's centre is the set of hosts on its channel, and a tag's distance from a centre that
//! holds all its subscribers is the cost of sending it there. Centres move one at a time, and the
//! least useful is seeded afresh, which escapes most of the local optima of Lloyd's method.

use fastrand::Rng;
use foldhash::HashMap;
use smallvec::smallvec;

use super::by_value;
use crate::registry::Made;
use crate::route::Prices;
use crate::{ChannelId, Demand, Flow, HostSet, Options, Rest, Tag, ValueMap};

/// Comparisons of host sets allowed in one replan.
const BUDGET_STEPS: usize = 40_000_000;
/// The sets of hosts that a centre tries adding in one move.
const GROWTHS: usize = 12;
/// Roughly, the table entries in one control packet.
const TAGS_PER_PACKET: usize = 400;

pub(super) fn make(options: &Options) -> Made {
    let (mut rng, mut age_s) = (Rng::with_seed(options.seed), 0.0);
    by_value::feedback(options, move |demand, current, channels| {
        let payback_s = 2.0 * demand.horizon().as_secs_f64().max(0.05) + age_s / 2.0;
        age_s += demand.horizon().as_secs_f64();
        let members = by_value::members(current, demand);
        let mut clusters = Clusters::new(demand, channels, payback_s);
        if current.rest == Rest::Unicast {
            (0..channels).for_each(|id| clusters.set(id.into(), members[usize::from(id)].clone()));
        }
        clusters.improve(&mut rng);
        let next = clusters.into_map();

        let joined = by_value::members(&next, demand);
        let saving = cost(current, &members, demand) - cost(&next, &joined, demand);
        let changed = members.iter().zip(&joined).filter(|(before, after)| before != after);
        let joins: f64 = changed.map(|(before, after)| toll(before, after, demand)).sum();
        let packets = next.table.len() / TAGS_PER_PACKET * demand.hosts();
        let control = demand.adoption_cost() + packets as f64 * demand.costs().control_ns();
        (saving * payback_s > joins + control).then(|| {
            age_s = 0.0;
            next
        })
    })
}

/// What a map costs each second.
fn cost(map: &ValueMap, members: &[HostSet], demand: &Demand) -> f64 {
    let prices = Prices::of(demand);
    let mut total = 0.0;
    for tag in demand.tags() {
        let channels = map.channels(tag.tag);
        for flow in tag.flows {
            let wanted = tag.subscribers.len_without(flow.sender);
            let on = |id: &ChannelId| prices.channel(members[id.index()].len_without(flow.sender));
            let unsent = channels.is_empty() || (wanted == 0 && !map.blind);
            total += flow.rate
                * if unsent { prices.unicast(wanted) } else { channels.iter().map(on).sum() };
        }
    }
    total
}

/// The joins, leaves and probe that change a channel's members.
fn toll(before: &HostSet, after: &HostSet, demand: &Demand) -> f64 {
    let costs = demand.costs();
    costs.control_ns() * (1 + after.len()) as f64
        + costs.join_ns / 2.0 * before.distance(after) as f64
}

/// The tags that have the same subscribers.
#[derive(Default)]
struct Class {
    hosts: HostSet,
    tags: Vec<Tag>,
    /// Of the updates that some other host wants.
    rate: f64,
    unicast_cost: f64,
    /// The rate from senders among `hosts`, who do not hear themselves.
    own_rate: f64,
    /// The other senders. They may be on a channel for the sake of other tags.
    strangers: Vec<Flow>,
    /// The centres that hold all of `hosts`.
    within: Vec<usize>,
}

struct Clusters<'a> {
    demand: &'a Demand,
    prices: Prices,
    payback_s: f64,
    classes: Vec<Class>,
    centres: Vec<HostSet>,
    /// What each centre saved when it was last looked at.
    worths: Vec<f64>,
    steps: usize,
}

/// A class near a centre, with what it costs if that centre does not take it.
type Bid<'a> = (&'a Class, f64);

impl<'a> Clusters<'a> {
    fn new(demand: &'a Demand, channels: u16, payback_s: f64) -> Self {
        let prices = Prices::of(demand);
        let (mut places, mut classes) = (HashMap::default(), Vec::new());
        for tag in demand.tags().filter(|tag| tag.subscribers.len() > 1) {
            let place = *places.entry(tag.subscribers).or_insert_with(|| {
                classes.push(Class { hosts: tag.subscribers.clone(), ..Class::default() });
                classes.len() - 1
            });
            let class = &mut classes[place];
            class.tags.push(tag.tag);
            class.rate += tag.rate;
            for flow in tag.flows {
                class.unicast_cost +=
                    flow.rate * prices.unicast(class.hosts.len_without(flow.sender));
                match class.hosts.contains(flow.sender) {
                    true => class.own_rate += flow.rate,
                    false => class.strangers.push(*flow),
                }
            }
        }
        classes.retain(|class| class.cost_on(&class.hosts, prices) < class.unicast_cost);
        let (centres, worths) = (vec![HostSet::new(); channels.into()], vec![0.0; channels.into()]);
        Self { demand, prices, payback_s, classes, centres, worths, steps: 0 }
    }

    fn improve(&mut self, rng: &mut Rng) {
        let mut idle_rounds = 0;
        while idle_rounds < 2 && self.steps < BUDGET_STEPS {
            let mut moved = false;
            for id in 0..self.centres.len() {
                if !self.centres[id].is_empty() && self.steps < BUDGET_STEPS {
                    moved |= self.recentre(id, &self.centres[id].clone());
                }
            }
            let mut seeds: Vec<_> = self
                .classes
                .iter()
                .map(|class| self.waste(class) / rng.f64().max(1e-9))
                .zip(0..)
                .collect();
            seeds.sort_by(|a, b| b.0.total_cmp(&a.0));
            for (_, seed) in seeds.into_iter().take(2 * self.centres.len() + 16) {
                let class: &Class = &self.classes[seed];
                if self.waste(class) > 0.0 && self.steps < BUDGET_STEPS {
                    moved |= self.reseed(&class.hosts.clone());
                }
            }
            idle_rounds = if moved { 0 } else { idle_rounds + 1 };
        }
    }

    /// Tries a seed in place of the least useful centre, and then of the one most like it.
    fn reseed(&mut self, seed: &HostSet) -> bool {
        let ids = 0..self.centres.len();
        let least = ids.clone().min_by(|&a, &b| self.worths[a].total_cmp(&self.worths[b]));
        let likest = ids.min_by_key(|&id| self.centres[id].distance(seed));
        [least, likest].into_iter().flatten().any(|id| self.recentre(id, seed))
    }

    /// Moves a centre to the best place near `start`, if that beats where it is.
    fn recentre(&mut self, id: usize, start: &HostSet) -> bool {
        let reach = (start.len() / 4).max(3);
        let near = self.classes.iter().filter(|class| {
            class.hosts.without(start).len() <= reach || class.within.contains(&id)
        });
        let bids: Vec<Bid<'_>> =
            near.map(|class| (class, self.nearest(class, Some(id)).1)).collect();
        let mut steps =
            self.classes.len() + bids.iter().map(|bid| bid.0.within.len()).sum::<usize>();
        let mut worth = |centre: &HostSet| {
            steps += bids.len();
            let held = bids.iter().filter(|(class, _)| class.hosts.is_subset(centre));
            held.map(|(class, otherwise)| (otherwise - class.cost_on(centre, self.prices)).max(0.0))
                .sum::<f64>()
        };
        let before = worth(&self.centres[id]);
        let (mut best, mut most) = (start.clone(), worth(start));
        while let Some((more, centre)) = self
            .neighbours(&best, &bids)
            .map(|centre| (worth(&centre), centre))
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .filter(|(more, _)| *more > most)
        {
            (best, most) = (centre, more);
        }
        self.steps += steps;
        let pays = (most - before) * self.payback_s > toll(&self.centres[id], &best, self.demand);
        self.worths[id] = if pays { most } else { before };
        if pays {
            self.set(id, best);
        }
        pays
    }

    /// The centre less any one host, and grown to hold each of the classes that would gain most.
    fn neighbours(&self, centre: &HostSet, bids: &[Bid<'_>]) -> impl Iterator<Item = HostSet> {
        let grown = bids.iter().filter(|(class, _)| !class.hosts.is_subset(centre)).map(
            |(class, otherwise)| {
                let mut hosts = centre.clone();
                hosts.union_with(&class.hosts);
                let gain = otherwise - class.cost_on(&hosts, self.prices);
                (gain / hosts.distance(centre) as f64, hosts)
            },
        );
        let mut grown: Vec<_> = grown.filter(|(gain, _)| *gain > 0.0).collect();
        grown.sort_by(|a, b| b.0.total_cmp(&a.0));
        let shrunk = centre.iter().map(|host| centre.without(&HostSet::new().with(host)));
        grown.into_iter().take(GROWTHS).map(|(_, hosts)| hosts).chain(shrunk)
    }

    /// The cheapest centre for a class, `skipped` aside, or `None` for unicast; and its cost.
    fn nearest(&self, class: &Class, skipped: Option<usize>) -> (Option<usize>, f64) {
        let holders = class.within.iter().filter(|&&id| Some(id) != skipped);
        let costs = holders.map(|&id| (Some(id), class.cost_on(&self.centres[id], self.prices)));
        let on_channel = costs.min_by(|a, b| a.1.total_cmp(&b.1).then(a.0.cmp(&b.0)));
        on_channel
            .filter(|&(_, cost)| cost < class.unicast_cost)
            .unwrap_or((None, class.unicast_cost))
    }

    fn waste(&self, class: &Class) -> f64 {
        self.nearest(class, None).1 - class.cost_on(&class.hosts, self.prices)
    }

    fn set(&mut self, id: usize, centre: HostSet) {
        for class in &mut self.classes {
            if class.hosts.is_subset(&self.centres[id]) {
                class.within.retain(|&other| other != id);
            }
            if class.hosts.is_subset(&centre) {
                class.within.push(id);
            }
        }
        self.centres[id] = centre;
    }

    fn into_map(self) -> ValueMap {
        let placed =
            self.classes.iter().filter_map(|class| Some((class, self.nearest(class, None).0?)));
        let table = placed.flat_map(|(class, id)| {
            class.tags.iter().map(move |&tag| (tag, smallvec![ChannelId(id as u16)]))
        });
        ValueMap { table: table.collect(), ..ValueMap::default() }
    }
}

impl Class {
    fn cost_on(&self, centre: &HostSet, prices: Prices) -> f64 {
        let members = self.strangers.iter().filter(|flow| centre.contains(flow.sender));
        let unheard = members.fold(self.own_rate, |sum, flow| sum + flow.rate);
        self.rate * prices.channel(centre.len()) - prices.receive * unheard
    }
}
