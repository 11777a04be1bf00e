//! The `Gak` trait, and one module for each built-in GAK.

mod broadcast;
mod cover;
mod greedy;
mod round_robin;
mod unicast;

mod by_value;
mod fixed;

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
    ("greedy-feedback", greedy::make_feedback, "greedy, on current rates"),
    ("static", fixed::make_static, "the maps of a file"),
];
