//! The `Gak` trait, and one module for each built-in GAK.

mod broadcast;
mod channel_load;
mod consumer_groups;
mod cover;
mod dynamic_consumers;
mod dynamic_producers;
mod false_hits;
mod greedy;
pub(crate) mod irloc;
mod k_means;
pub(crate) mod loc;
mod min_churn;
mod producer_groups;
mod round_robin;
mod unicast;

// What several GAKs share.
mod by_destination;
mod by_value;
pub(crate) mod connections;
mod fixed;
mod linkage;

use crate::registry::Made;
use crate::{Demand, Limits, Map, Options};

/// An algorithm that plans channel maps. It runs on one host, off the data path.
pub trait Gak: Send {
    /// The map to start with, before any demand is known.
    fn initial(&mut self, limits: &Limits) -> Map;

    /// Whether it plans again. If not, hosts report no demand and `replan` is never called.
    fn replans(&self) -> bool;

    /// A better map than `current`, or `None` to keep that one.
    ///
    /// Both maps number hosts as `demand` does. The numbers change when hosts come and go.
    fn replan(&mut self, demand: &Demand, current: &Map) -> Option<Map>;
}

type BuiltIn = (&'static str, fn(&Options) -> Made, &'static str);

#[rustfmt::skip]
pub(crate) const BUILT_IN: &[BuiltIn] = &[
    ("cover", cover::make, "channels are host sets; senders cover subscribers with them and unicast"),
    ("unicast", unicast::make, "a copy to each subscriber"),
    ("broadcast", broadcast::make, "one channel that every host joins"),
    ("round-robin", round_robin::make, "the channel is the tag modulo the number of channels"),
    ("greedy", greedy::make, "a channel for each of a profile's busiest tags; the rest share one"),
    ("consumer-groups", consumer_groups::make, "groups a profile's tags by the hosts that want them"),
    ("producer-groups", producer_groups::make, "groups a profile's tags by the hosts that send them"),
    ("static", fixed::make_static, "the maps of a file"),
    ("greedy-feedback", greedy::make_feedback, "greedy, on current rates"),
    ("false-hits", false_hits::make, "moves each tag of the worst channel to the best of a few others"),
    ("false-hits-random", false_hits::make_random, "moves half the tags of the worst channel to the best"),
    ("channel-load", channel_load::make, "levels traffic over the channels"),
    ("min-churn", min_churn::make, "groups tags whose subscriptions change at similar rates"),
    ("k-means", k_means::make, "clusters tags by their subscribers, and unicasts where that is cheaper"),
    ("dynamic-consumers", dynamic_consumers::make, "host groups: merges the little used, splits the overloaded"),
    ("dynamic-producers", dynamic_producers::make, "source groups: quiet senders share a channel, busy ones get several"),
    ("loc", loc::make, "Morse's largest outgoing connection grouping"),
    ("irloc", irloc::make, "loc, restricted by what each receiver can take in"),
];
