//! What the fixed GAKs share: maps that are known before the run, and take over at set times.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::registry::{Made, Missing};
use crate::{
    ChannelId, Costs, Demand, DestinationMap, Gak, HostId, HostSet, Limits, Map, Options, Rest,
    ValueMap,
};

type Phases = Vec<(Duration, Map)>;

struct Fixed<F> {
    plan: F,
    phased: bool,
    phases: Phases,
}

impl<F: Fn(&Limits) -> Phases + Send> Gak for Fixed<F> {
    fn initial(&mut self, limits: &Limits) -> Map {
        self.phases = (self.plan)(limits);
        self.phases[0].1.clone()
    }

    fn replans(&self) -> bool {
        self.phased
    }

    fn replan(&mut self, demand: &Demand, current: &Map) -> Option<Map> {
        if self.phases.is_empty() {
            self.phases = (self.plan)(demand.limits());
        }
        let due = self.phases.iter().rposition(|(start, _)| *start <= demand.elapsed())?;
        Some(&self.phases[due].1).filter(|&map| map != current).cloned()
    }
}

fn fixed(phased: bool, plan: impl Fn(&Limits) -> Phases + Send + 'static) -> Made {
    Ok(Box::new(Fixed { plan, phased, phases: Vec::new() }))
}

/// A GAK whose one map follows from the limits alone.
pub(super) fn from_limits(plan: fn(&Limits) -> Map) -> Made {
    fixed(false, move |limits| vec![(Duration::ZERO, plan(limits))])
}

/// A GAK with a map for each phase of the profile. `plan` is given one channel or more.
pub(super) fn from_profile(options: &Options, plan: fn(&Demand, u16) -> ValueMap) -> Made {
    let profile = options.profile.clone().ok_or(Missing::Profile)?;
    let phased = profile.phases(Limits::new(0), Costs::UNIT).len() > 1;
    fixed(phased, move |limits| {
        let map = |demand| match limits.value_channels() {
            0 => Map::unicast(),
            channels => super::by_value::with_producers(plan(&demand, channels), &demand),
        };
        profile.phases(*limits, Costs::UNIT).map(|(start, demand)| (start, map(demand))).collect()
    })
}

/// `static`: the maps of a file.
pub(super) fn make_static(options: &Options) -> Made {
    let file = options.map.clone().ok_or(Missing::Map)?;
    fixed(file.phases().len() > 1, move |limits| {
        file.phases().iter().map(|(start, map)| (*start, fit(map.clone(), limits))).collect()
    })
}

/// Cuts a map down to `limits`. The traffic that loses its channel goes by unicast.
pub(super) fn fit(map: Map, limits: &Limits) -> Map {
    match map {
        _ if limits.destination_channels() == 0 => Map::unicast(),
        map if map.check(limits).is_ok() => map,
        Map::ByValue(map) => Map::ByValue(fit_values(map, limits)),
        Map::ByDestination(map) => Map::ByDestination(fit_destinations(map, limits)),
    }
}

/// Cuts a map down to the channels that a plan by value uses, of which there must be one or more.
pub(super) fn fit_values(mut map: ValueMap, limits: &Limits) -> ValueMap {
    let count = limits.value_channels();
    for channels in map.table.values_mut() {
        let kept: BTreeSet<ChannelId> = channels.drain(..).filter(|id| id.0 < count).collect();
        channels.extend(kept);
    }
    map.rest = match map.rest {
        Rest::Channel(channel) if channel.0 >= count => Rest::Unicast,
        Rest::Modulo(modulus) => Rest::Modulo(modulus.clamp(1, count)),
        rest => rest,
    };
    // With nothing known of who sends what, hosts take the channels in turn.
    let in_turn = |channel: usize, most: usize| {
        (channel * most..)
            .map_while(|host| u16::try_from(host).ok().map(HostId))
            .take(most)
            .collect()
    };
    let used = map.used().last().map_or(0, |channel| channel.index() + 1);
    map.producers = fit_producers(map.producers.take(), used, limits, in_turn);
    map
}

fn fit_destinations(mut map: DestinationMap, limits: &Limits) -> DestinationMap {
    map.members.truncate(limits.destination_channels().into());
    let mut joined = vec![0; 1 << u16::BITS];
    for members in &mut map.members {
        let has_room = |host: &HostId| {
            joined[host.index()] += 1;
            joined[host.index()] <= limits.memberships_per_host
        };
        *members = members.iter().filter(has_room).collect();
    }
    let first_members = |channel: usize, most| map.members[channel].iter().take(most).collect();
    map.producers = fit_producers(map.producers, map.members.len(), limits, first_members);
    map
}

fn fit_producers(
    producers: Option<Vec<HostSet>>,
    channels: usize,
    limits: &Limits,
    guess: impl Fn(usize, usize) -> HostSet,
) -> Option<Vec<HostSet>> {
    match (producers, limits.producer_limit()) {
        (Some(producers), most) => {
            let cut = |hosts: &HostSet| hosts.iter().take(most.unwrap_or(usize::MAX)).collect();
            Some(producers.iter().take(channels).map(cut).collect())
        }
        (None, most) => most.map(|most| (0..channels).map(|id| guess(id, most)).collect()),
    }
}
