//! The aggregator's work, which turns hosts² of control traffic into a few packets for each host.
//!
//! It passes on changes in a digest, vouches for the hosts that it hears, and collects
//! acknowledgements. Any host does this for whoever asks; the others ask the oldest.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use gak::NodeId;
use gak_channels::Time;

use super::members::{LATE, MAX_HOSTS};
use super::outbox::To;
use super::{Protocol, Timer};
use crate::wire::{Chunk, LaneTally, Message};

/// How long a digest waits for other hosts' changes.
const GATHER: Duration = Duration::from_millis(2);
/// The least time between digests: when some host is waiting, and when none is.
const DIGEST_INTERVALS: (Duration, Duration) =
    (Duration::from_millis(5), Duration::from_millis(25));
const BEACON_INTERVAL: Duration = Duration::from_secs(1);
/// How soon a beacon follows news of a host.
const NEWS_DELAY: Duration = Duration::from_millis(100);
/// A round is polled again this often, and closed after this many polls.
const POLL_INTERVAL: Duration = Duration::from_millis(25);
const MAX_POLLS: u32 = 4;
/// The most messages held for the next digest or beacon. Owners make up for any beyond.
const MAX_HELD: usize = 8 * MAX_HOSTS;

/// One poll of the cluster, on behalf of several hosts.
#[derive(Debug)]
struct Round {
    goals: Vec<(NodeId, u64)>,
    waiting: BTreeSet<NodeId>,
    roster: NodeId,
    polls: u32,
    poll_at: Time,
}

#[derive(Debug, Default)]
pub(super) struct Aggregator {
    relays: Vec<Message>,
    goals: BTreeMap<NodeId, u64>,
    digest: Timer,
    last_digest: Time,
    rounds: BTreeMap<u64, Round>,
    next_round: u64,
    tallies: Vec<(Time, NodeId, Vec<LaneTally>)>,
    beacon: Timer,
    last_beacon: Time,
}

impl Aggregator {
    pub(super) fn add_goal(&mut self, now: Time, host: NodeId, version: u64) {
        let goal = self.goals.entry(host).or_default();
        *goal = version.max(*goal);
        self.digest.by((now + GATHER).max(self.last_digest + DIGEST_INTERVALS.0));
    }

    pub(super) fn answered(&mut self, host: NodeId, round: u64) {
        if let Some(round) = self.rounds.get_mut(&round) {
            round.waiting.remove(&host);
        }
    }

    pub(super) fn hold_tally(&mut self, now: Time, host: NodeId, lanes: Vec<LaneTally>) {
        if self.tallies.len() < MAX_HELD {
            self.tallies.push((now, host, lanes));
        }
    }

    pub(super) fn vouch_soon(&mut self, now: Time) {
        self.beacon.by(now + NEWS_DELAY);
    }

    pub(super) fn is_settled(&self) -> bool {
        self.relays.is_empty()
    }
}

impl Protocol {
    pub(super) fn take_submission(&mut self, now: Time, owner: NodeId, chunk: Chunk) {
        self.take_chunk(now, owner, owner, &chunk);
        let aggregator = &mut self.aggregator;
        if aggregator.relays.len() < MAX_HELD && !self.members.is_alone() {
            aggregator.relays.push(Message::Relay { owner, chunk });
            aggregator.digest.by((now + GATHER).max(aggregator.last_digest + DIGEST_INTERVALS.1));
        }
    }

    pub(super) fn poll_aggregator(&mut self, now: Time) -> Time {
        if self.aggregator.digest.fires(now) {
            self.aggregator.last_digest = now;
            for relay in self.aggregator.relays.drain(..) {
                self.outbox.push(To::All, &relay);
            }
            let goals = Vec::from_iter(std::mem::take(&mut self.aggregator.goals));
            goals.chunks(Message::MAX_ITEMS).for_each(|goals| self.open_round(now, goals));
        }
        let deadline = self.poll_rounds(now).min(self.aggregator.digest.0);

        let news = self.aggregator.beacon.fires(now);
        if !self.is_aggregator() {
            self.aggregator.tallies.clear();
            return deadline;
        }
        // A beacon rides early with a digest, which often saves it a packet of its own.
        let interval = BEACON_INTERVAL / if self.outbox.is_open(To::All) { 2 } else { 1 };
        if news || now >= self.aggregator.last_beacon + interval {
            self.send_beacon(now);
        }
        deadline.min(self.aggregator.beacon.0).min(self.aggregator.last_beacon + BEACON_INTERVAL)
    }

    fn send_beacon(&mut self, now: Time) {
        self.aggregator.last_beacon = now;
        self.outbox.push(To::All, &Message::Heartbeat {});
        for peer in self.members.responsive().filter(|peer| now - peer.heard < LATE + NEWS_DELAY) {
            self.outbox
                .push(To::All, &Message::Vouch { host: peer.id, version: peer.replica.latest() });
        }
        for (at, owner, lanes) in self.aggregator.tallies.drain(..) {
            let held_ms = (now - at).as_millis() as u32;
            self.outbox.push(To::All, &Message::Tally { owner, held_ms, lanes });
        }
    }

    fn open_round(&mut self, now: Time, goals: &[(NodeId, u64)]) {
        let (round, goals) = (self.aggregator.next_round, goals.to_vec());
        self.aggregator.next_round += 1;
        let poll = Message::Poll { round, goals: goals.clone() };
        self.outbox.push(To::All, &poll);
        self.send(self.id, poll);
        let waiting = self.members.present().map(|peer| peer.id).chain([self.id]).collect();
        let (roster, poll_at) =
            (self.members.roster_hash(), now + POLL_INTERVAL + self.members.round_trip());
        self.aggregator.rounds.insert(round, Round { goals, waiting, roster, polls: 1, poll_at });
    }

    fn poll_rounds(&mut self, now: Time) -> Time {
        let mut rounds = std::mem::take(&mut self.aggregator.rounds);
        rounds.retain(|&number, round| {
            let answers = |&host: &NodeId| {
                host == self.id || self.members.get(host).is_some_and(|p| p.is_responsive())
            };
            let due = now >= round.poll_at;
            if !round.waiting.iter().any(answers) || due && round.polls == MAX_POLLS {
                self.close_round(round);
                return false;
            }
            if due {
                (round.polls, round.poll_at) =
                    (round.polls + 1, now + POLL_INTERVAL + self.members.round_trip());
                for &host in &round.waiting {
                    self.send(host, Message::Poll { round: number, goals: round.goals.clone() });
                }
            }
            true
        });
        self.aggregator.rounds = rounds;
        self.aggregator.rounds.values().map(|round| round.poll_at).min().unwrap_or(Time::NEVER)
    }

    /// Tells each host of a round whom it must still ask itself. With too many, it will ask all.
    fn close_round(&mut self, round: &Round) {
        for &(host, version) in
            round.goals.iter().filter(|_| round.waiting.len() <= 2 * Message::MAX_ITEMS)
        {
            let except = round.waiting.iter().copied().collect();
            self.send(host, Message::Stable { version, roster: round.roster, except });
        }
    }
}
