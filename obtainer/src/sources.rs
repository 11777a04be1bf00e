//! What is remembered of each sender.
//!
//! This outlives the sender's membership, since its frames may arrive before its greeting and after
//! its farewell, and a host that was given up for dead may return.

use std::cmp::Reverse;
use std::ops::AddAssign;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use gak::NodeId;
use gak_channels::{DropReason, Time};

use crate::copies::Copies;
use crate::stream::Stream;

const MAX_SOURCES: usize = 8192;
/// After this long a silence, none of a sender's frames can still be on its way.
const QUIET: Duration = Duration::from_secs(60);
/// The most senders that are remembered past that, in case they speak again.
const MAX_QUIET: usize = 1024;

/// How a host went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parting {
    /// It said so, and will not be back.
    Goodbye,
    /// It stopped answering.
    Silence,
    /// It vanished while this host was paused, so its last words may have been missed.
    Unwatched,
}

/// Counts of what arrived.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Traffic {
    /// Records.
    pub receptions: u64,
    /// Records not asked for, and second copies.
    pub false_hits: u64,
    /// Updates handed to the application.
    pub deliveries: u64,
    /// Frames that never came.
    pub lost: u64,
}

impl AddAssign for Traffic {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.receptions += other.receptions;
        self.false_hits += other.false_hits;
        self.deliveries += other.deliveries;
        self.lost = self.lost.saturating_add(other.lost);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Source {
    pub(crate) traffic: Traffic,
    pub(crate) stream: Option<Box<Stream>>,
    pub(crate) copies: Copies,
    /// How it went, unless it has been heard since or has been tidied up after.
    pub(crate) parting: Option<Parting>,
    heard: Time,
}

#[derive(Debug, Default)]
pub(crate) struct Sources(HashMap<NodeId, Source>);

impl Sources {
    #[inline]
    pub(crate) fn get(&mut self, sender: NodeId, now: Time) -> Result<&mut Source, DropReason> {
        if self.0.len() >= MAX_SOURCES && !self.0.contains_key(&sender) {
            return Err(DropReason::TooManyHosts);
        }
        let source = self.0.entry(sender).or_default();
        source.heard = now;
        source.parting.take_if(|how| *how != Parting::Goodbye);
        Ok(source)
    }

    pub(crate) fn known(&mut self, sender: NodeId) -> Option<&mut Source> {
        self.0.get_mut(&sender)
    }

    pub(crate) fn remove(&mut self, sender: NodeId) {
        self.0.remove(&sender);
    }

    pub(crate) fn traffic(&self, sender: NodeId) -> Traffic {
        self.0.get(&sender).map(|source| source.traffic).unwrap_or_default()
    }

    /// The senders of reliable updates, sorted so that a simulation repeats exactly.
    pub(crate) fn publishers(&self) -> smallvec::SmallVec<[NodeId; 16]> {
        let streams = self.0.iter().filter(|(_, source)| source.stream.is_some());
        let mut publishers: smallvec::SmallVec<_> = streams.map(|(id, _)| *id).collect();
        publishers.sort_unstable();
        publishers
    }

    /// How many of those have been heard in the last seconds.
    pub(crate) fn busy_publishers(&self, now: Time) -> usize {
        let busy = |s: &&Source| s.stream.is_some() && now - s.heard < Duration::from_secs(2);
        self.0.values().filter(busy).count()
    }

    /// Ages every sender. Returns those to forget, and those whose frames no longer matter.
    pub(crate) fn sweep(&mut self, now: Time) -> (Vec<NodeId>, HashSet<NodeId>) {
        let (mut stale, mut gone, mut quiet) = (Vec::new(), HashSet::default(), Vec::new());
        for (&id, source) in &mut self.0 {
            source.copies.sweep();
            if now - source.heard <= QUIET {
                continue;
            }
            match source.parting.take() {
                Some(Parting::Goodbye) => stale.push(id),
                parting => {
                    gone.extend(parting.map(|_| id));
                    quiet.push((Reverse(source.heard), id));
                }
            }
        }
        quiet.sort_unstable();
        stale.extend(quiet.into_iter().skip(MAX_QUIET).map(|(_, id)| id));
        stale.sort_unstable();
        gone.extend(&stale);
        (stale, gone)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_sender_that_said_goodbye_is_forgotten_and_only_after_a_silence() {
        let mut sources = Sources::default();
        for (id, parting) in (1..).zip([None, Some(Parting::Silence), Some(Parting::Goodbye)]) {
            sources.get(NodeId(id), Time::ZERO).unwrap().parting = parting;
        }
        assert_eq!(sources.sweep(Time::ZERO + QUIET), Default::default());
        let gone = [NodeId(2), NodeId(3)].into_iter().collect();
        assert_eq!(sources.sweep(Time::ZERO + 2 * QUIET), (vec![NodeId(3)], gone));
    }
}
