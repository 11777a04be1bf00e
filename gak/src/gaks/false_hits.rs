//! `false-hits` and `false-hits-random`: move tags off the channel with most false hits.

use fastrand::Rng;
use smallvec::smallvec;

use super::by_value::{self, channel_of};
use crate::registry::Made;
use crate::{ChannelId, Demand, HostSet, Options, TagDemand, ValueMap};

/// The channels that a tag is tried on: half with the fewest false hits, and half at random.
const CANDIDATES: usize = 8;

/// Each tag goes to the best of a few channels, by the false hits predicted.
pub(super) fn make(options: &Options) -> Made {
    let mut rng = Rng::with_seed(options.seed);
    by_value::feedback(options, move |demand, current, channels| {
        let mut survey = Survey::new(demand, current)?;
        let mut moves = Vec::new();
        for tag in std::mem::take(&mut survey.tags) {
            let cleanest = survey.ranked.iter().copied().take(CANDIDATES / 2);
            let drawn = (0..CANDIDATES / 2).map(|_| ChannelId(rng.u16(..channels)));
            let predicted =
                cleanest.chain(drawn).map(|channel| (survey.predict(&tag, channel), channel));
            let (hits, channel) = predicted.min_by(|a, b| a.0.total_cmp(&b.0))?;
            if hits < false_hits(&tag, &survey.members[survey.worst.index()]) {
                survey.members[channel.index()].union_with(tag.subscribers);
                survey.rates[channel.index()] += tag.rate;
                moves.push((tag, channel));
            }
        }
        amended(current, demand, moves)
    })
}

/// A random half of the tags go to the channel with the fewest false hits.
pub(super) fn make_random(options: &Options) -> Made {
    let mut rng = Rng::with_seed(options.seed);
    by_value::feedback(options, move |demand, current, _| {
        let Survey { mut tags, ranked, worst, .. } = Survey::new(demand, current)?;
        let cleanest = Some(ranked[0]).filter(|&channel| channel != worst)?;
        rng.shuffle(&mut tags);
        tags.truncate(tags.len() / 2);
        amended(current, demand, tags.into_iter().map(|tag| (tag, cleanest)).collect())
    })
}

struct Survey<'a> {
    members: Vec<HostSet>,
    rates: Vec<f64>,
    /// The channels, from fewest false hits to most.
    ranked: Vec<ChannelId>,
    worst: ChannelId,
    /// The tags on the worst channel, busiest first.
    tags: Vec<TagDemand<'a>>,
}

impl<'a> Survey<'a> {
    /// `None` if there are no false hits.
    fn new(demand: &'a Demand, map: &ValueMap) -> Option<Self> {
        let members = by_value::members(map, demand);
        let (mut rates, mut hits) = (vec![0.0; members.len()], vec![0.0; members.len()]);
        for tag in demand.tags() {
            for channel in map.channels(tag.tag) {
                rates[channel.index()] += tag.rate;
                hits[channel.index()] += false_hits(&tag, &members[channel.index()]);
            }
        }
        let mut ranked: Vec<_> = (0..members.len() as u16).map(ChannelId).collect();
        ranked.sort_by(|a, b| hits[a.index()].total_cmp(&hits[b.index()]));
        let worst = *ranked.last().filter(|worst| hits[worst.index()] > 0.0)?;
        let mut tags: Vec<_> =
            demand.tags().filter(|tag| channel_of(map, tag.tag) == Some(worst)).collect();
        tags.sort_by(|a, b| b.rate.total_cmp(&a.rate));
        Some(Self { members, rates, ranked, worst, tags })
    }

    /// The false hits that a tag would make on a channel, and bring on its own subscribers there.
    fn predict(&self, tag: &TagDemand<'_>, channel: ChannelId) -> f64 {
        let members = &self.members[channel.index()];
        let newcomers = tag.subscribers.without(members).len();
        false_hits(tag, members) + self.rates[channel.index()] * newcomers as f64
    }
}

fn false_hits(tag: &TagDemand<'_>, members: &HostSet) -> f64 {
    let unwilling = members.without(tag.subscribers);
    tag.flows.iter().map(|flow| flow.rate * unwilling.len_without(flow.sender) as f64).sum()
}

fn amended(
    current: &ValueMap,
    demand: &Demand,
    moves: Vec<(TagDemand<'_>, ChannelId)>,
) -> Option<ValueMap> {
    moves.first()?;
    let mut map = current.clone();
    if map.table.len() > 2 * demand.tags().len() + 1024 {
        // Entities move on, and the table would otherwise grow for ever.
        map.table
            .retain(|tag, _| demand.flows().binary_search_by_key(tag, |flow| flow.tag).is_ok());
    }
    map.table.extend(moves.into_iter().map(|(tag, channel)| (tag.tag, smallvec![channel])));
    Some(map)
}
