//! Finding out that the other hosts have a version of this host's record.
//!
//! It costs a packet from every host, so it is done only on demand: when the application waits for
//! its subscriptions to be live, and before a channel is left. The aggregator asks for many hosts
//! at once. Whomever it leaves in doubt, this host pings itself.

use std::collections::VecDeque;
use std::time::Duration;

use gak::NodeId;
use gak_channels::Time;

use super::members::LATE;
use super::{Protocol, Timer};
use crate::wire::Message;

/// How long the aggregator has to answer, over a network without delay.
const AGGREGATOR_TIMEOUT: Duration = Duration::from_millis(150);
const PING_INTERVAL: Duration = Duration::from_millis(20);
/// How long a record that a poll names has to arrive by itself.
const FETCH_DELAY: Duration = Duration::from_millis(3);
const MAX_OPEN_POLLS: usize = 256;

/// A poll that this host cannot answer yet.
#[derive(Debug)]
struct OpenPoll {
    from: NodeId,
    round: u64,
    goals: Vec<(NodeId, u64)>,
}

#[derive(Debug, Default)]
pub(super) struct Sync {
    /// The version that someone here is waiting for, and the last that the aggregator was asked of.
    wanted: u64,
    asked: u64,
    /// The version that every responsive host has, and the one that the silent have too.
    live: u64,
    stable: u64,
    ping: Timer,
    open_polls: VecDeque<OpenPoll>,
}

impl Sync {
    pub(super) fn request(&mut self, version: u64) {
        self.wanted = self.wanted.max(version);
    }

    pub(super) fn wanted(&self) -> u64 {
        self.wanted
    }
}

impl Protocol {
    /// Starts making the subscriptions so far live, and returns a ticket for [`Self::is_live`].
    pub(crate) fn request_live(&mut self) -> u64 {
        let unsent = self.obtainer.subscriptions().has_changes();
        let ticket =
            if unsent { self.replication.version() + 1 } else { self.replication.interest_version };
        self.sync.request(ticket);
        ticket
    }

    pub(crate) fn is_live(&self, ticket: u64) -> bool {
        self.is_joined() && self.sync.live >= ticket
    }

    pub(super) fn poll_sync(&mut self, now: Time) -> Time {
        self.answer_polls();
        let Sync { wanted, asked, live, stable, .. } = self.sync;
        if stable >= wanted || !self.is_joined() {
            return Time::NEVER;
        }
        let version = self.replication.version();
        let least = |silent_too: bool| {
            let peers = self.members.present().filter(|peer| silent_too || peer.is_responsive());
            peers.map(|peer| peer.has_version).fold(version, u64::min)
        };
        (self.sync.live, self.sync.stable) = (live.max(least(false)), stable.max(least(true)));
        if self.sync.stable > stable {
            self.reach.acknowledged(now, self.sync.stable);
        }
        if self.sync.stable >= wanted {
            self.sync.ping = Timer::default();
            return Time::NEVER;
        }
        if asked < wanted {
            self.sync.asked = wanted;
            self.sync.ping.by(now + self.patience(AGGREGATOR_TIMEOUT));
            self.send(self.members.aggregator(), Message::Sync { version: wanted });
        }
        if self.sync.ping.fires(now) {
            self.sync.ping.by(now + PING_INTERVAL + self.members.round_trip());
            let lacking = self.members.present().filter(|peer| peer.has_version < wanted);
            for host in lacking.map(|peer| peer.id).collect::<Vec<_>>() {
                self.members.doubt(now, host);
            }
        }
        self.sync.ping.0
    }

    pub(super) fn take_stable(
        &mut self,
        now: Time,
        version: u64,
        roster: NodeId,
        except: &[NodeId],
    ) {
        let agreed = roster == self.members.roster_hash() && version <= self.replication.version();
        for peer in self.members.present_mut().filter(|peer| agreed && !except.contains(&peer.id)) {
            peer.has_version = peer.has_version.max(version);
        }
        let patience = if agreed && except.is_empty() {
            self.patience(AGGREGATOR_TIMEOUT)
        } else {
            Duration::ZERO
        };
        if self.sync.stable < self.sync.wanted {
            self.sync.ping = Timer(now + patience);
        }
    }

    pub(super) fn take_poll(
        &mut self,
        now: Time,
        from: NodeId,
        round: u64,
        goals: Vec<(NodeId, u64)>,
    ) {
        for &(host, version) in &goals {
            match self.members.get(host) {
                Some(_) => self.fetch_at(now + FETCH_DELAY, host, version),
                None if host != self.id => self.ask_who(from, host),
                None => {}
            }
        }
        self.sync.open_polls.retain(|poll| (poll.from, poll.round) != (from, round));
        self.sync.open_polls.truncate(MAX_OPEN_POLLS - 1);
        self.sync.open_polls.push_front(OpenPoll { from, round, goals });
    }

    fn answer_polls(&mut self) {
        let mut polls = std::mem::take(&mut self.sync.open_polls);
        polls.retain(|poll| {
            let met = poll.goals.iter().all(|&(host, version)| match self.members.get(host) {
                Some(peer) => peer.replica.version() >= version && peer.present,
                None => host == self.id || self.members.has_departed(host),
            });
            if met {
                self.send(poll.from, Message::Polled { round: poll.round });
            }
            !met
        });
        self.sync.open_polls = polls;
    }

    pub(super) fn take_ping(&mut self, now: Time, from: NodeId, sent_us: u64) {
        let Some(peer) = self.members.get(from) else { return };
        let (yours, latest) = (peer.replica.version(), peer.replica.latest());
        self.fetch_at(now, from, latest);
        self.send(from, Message::Pong { yours, sent_us });
        // A host that pings may be getting no beacons, and so no tallies.
        self.send_tally(now, from, 2 * LATE);
    }

    pub(super) fn take_pong(&mut self, now: Time, from: NodeId, yours: u64, sent_us: u64) {
        let Some(peer) = self.members.get_mut(from) else { return };
        peer.has_version = peer.has_version.max(yours.min(self.replication.version()));
        let sample = now - Time(sent_us.saturating_mul(1000));
        peer.round_trip = Some(peer.round_trip.map_or(sample, |least| least.min(sample)));
    }
}
