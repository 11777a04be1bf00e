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

type BuiltIn = (&'static str, fn(&Options) -> Made);

pub(crate) const BUILT_IN: &[BuiltIn] = &[
    ("cover", cover::make),
    ("unicast", unicast::make),
    ("broadcast", broadcast::make),
    ("round-robin", round_robin::make),
    ("greedy", greedy::make),
    ("consumer-groups", consumer_groups::make),
    ("producer-groups", producer_groups::make),
    ("static", fixed::make_static),
    ("greedy-feedback", greedy::make_feedback),
    ("false-hits", false_hits::make),
    ("false-hits-random", false_hits::make_random),
    ("channel-load", channel_load::make),
    ("min-churn", min_churn::make),
    ("k-means", k_means::make),
    ("dynamic-consumers", dynamic_consumers::make),
    ("dynamic-producers", dynamic_producers::make),
    ("loc", loc::make),
    ("irloc", irloc::make),
];
