//! Keeping every host's copy of every record current.
//!
//! The owner numbers its changes and submits them to the aggregator, which multicasts many hosts'
//! in one digest. That is only a shortcut. An owner that does not see its change come back sends it
//! to everyone itself, and a host that sees a gap fetches what it lacks from the owner.

use std::collections::BTreeSet;
use std::time::Duration;

use gak::{ChannelId, NodeId, TagSet};
use gak_addresser::SELF;
use gak_channels::codec::Reader;
use gak_channels::{DropReason, Time};

use super::outbox::To;
use super::record::Log;
use super::{Protocol, Timer};
use crate::wire::{Change, Choice, Chunk, Field, Message};

/// The least time between changes that nobody is waiting for.
const COMMIT_INTERVAL: Duration = Duration::from_millis(10);
/// How long the aggregator has to pass a change on, over a network without delay.
const ECHO_TIMEOUT: Duration = Duration::from_millis(60);
/// How long the rest of a burst of chunks has to arrive.
const BURST_TIMEOUT: Duration = Duration::from_millis(3);

#[derive(Debug)]
pub(super) struct Replication {
    log: Log,
    next_commit: Time,
    /// The last version that changed this host's interest.
    pub(super) interest_version: u64,
    /// The record as of the last change, where it may differ from the present state.
    reach: Vec<ChannelId>,
    choice: Option<Choice>,
    advice: Option<Box<[u8]>>,
    /// A map that this host has planned, to go in the next change.
    pub(super) new_advice: Option<Box<[u8]>>,
    /// Submitted, but not yet seen in a digest.
    unechoed: Vec<Chunk>,
    echo: Timer,
    /// The hosts whose records are not current here.
    behind: BTreeSet<NodeId>,
}

impl Replication {
    pub(super) fn new(room: usize) -> Self {
        Self {
            log: Log::new(room),
            next_commit: Default::default(),
            interest_version: 0,
            reach: Default::default(),
            choice: Default::default(),
            advice: Default::default(),
            new_advice: Default::default(),
            unechoed: Default::default(),
            echo: Default::default(),
            behind: Default::default(),
        }
    }

    pub(super) fn version(&self) -> u64 {
        self.log.version()
    }

    /// Whether every change has been passed on.
    pub(super) fn is_settled(&self) -> bool {
        self.unechoed.is_empty() && self.new_advice.is_none()
    }

    /// Leaves this host's own map out of its record, since another has replaced it.
    pub(super) fn withdraw_advice(&mut self) {
        (self.advice, self.new_advice) = (None, None);
    }
}

impl Protocol {
    pub(super) fn poll_replication(&mut self, now: Time) -> Time {
        let mut deadline = Time::NEVER;
        let awaited = self.sync.wanted() > self.replication.version();
        if awaited || self.replication.version() == 0 || self.has_changes(now) {
            if awaited || now >= self.replication.next_commit {
                self.commit(now);
            } else {
                deadline = self.replication.next_commit;
            }
        } else {
            deadline = self.reach.announce_by();
        }

        if self.replication.echo.fires(now) {
            for chunk in std::mem::take(&mut self.replication.unechoed) {
                self.outbox.push(To::All, &Message::Relay { owner: self.id, chunk });
            }
            self.members.doubt(now, self.members.aggregator());
        }

        let Self { replication, members, outbox, .. } = self;
        replication.behind.retain(|&host| {
            let Some(peer) = members.get_mut(host).filter(|p| p.present && p.replica.is_behind())
            else {
                return false;
            };
            if let Some(fetch) = peer.replica.poll(now) {
                outbox.push(To::Host(host), &fetch);
            }
            deadline = deadline.min(peer.replica.deadline());
            true
        });
        deadline.min(self.replication.echo.0)
    }

    pub(super) fn has_changes(&mut self, now: Time) -> bool {
        self.obtainer.subscriptions().has_changes()
            || self.reach.owes_announcement(now)
            || self.replication.new_advice.is_some()
            || self.replication.choice != self.advised.choice
    }

    /// Makes the next version of this host's record, and submits it.
    fn commit(&mut self, now: Time) {
        let version = self.replication.version() + 1;
        let mut change = Change::default();
        (change.added, change.removed) = self.obtainer.subscriptions().take_changes();
        if !(change.added.is_empty() && change.removed.is_empty()) {
            self.addresser.change_interest(SELF, &change.added, &change.removed);
            self.replication.interest_version = version;
            self.follow_interest(now);
        }
        if self.reach.owes_announcement(now) {
            if self.reach.announce(version) {
                self.sync.request(version);
            }
            self.replication.reach = self.reach.announced().collect();
            self.addresser.set_reach(SELF, &self.replication.reach);
            change.reach = Some(self.replication.reach.clone());
        }
        if self.replication.choice != self.advised.choice {
            self.replication.choice.clone_from(&self.advised.choice);
            change.choice.clone_from(&self.advised.choice);
        }
        if let Some(advice) = self.replication.new_advice.take() {
            change.advice = Some(advice.clone());
            self.replication.advice = Some(advice);
        }
        let change = if version == 1 { self.whole_record() } else { change };

        self.replication.next_commit = now + COMMIT_INTERVAL;
        let aggregator = self.members.aggregator();
        for chunk in self.replication.log.append(change.to_bytes()) {
            if aggregator != self.id {
                self.replication.unechoed.push(chunk.clone());
                self.replication.echo.by(now + self.patience(ECHO_TIMEOUT));
            }
            self.send(aggregator, Message::Submit { chunk });
        }
    }

    /// `base`, stretched by the round trip to the aggregator.
    pub(super) fn patience(&self, base: Duration) -> Duration {
        base + 3 * self.members.round_trip()
    }

    fn whole_record(&self) -> Change {
        Change {
            added: TagSet::clone(self.addresser.interest(SELF)),
            removed: TagSet::new(),
            reach: Some(self.replication.reach.clone()),
            identity: Some(self.identity.clone()),
            choice: self.replication.choice.clone(),
            advice: self.replication.advice.clone(),
        }
    }

    pub(super) fn serve_fetch(
        &mut self,
        host: NodeId,
        have: u64,
        partial: Option<((u64, u64), u32)>,
    ) {
        if self.replication.log.needs_whole(have, partial) {
            let whole = self.whole_record().to_bytes();
            self.replication.log.set_whole(whole);
        }
        for chunk in self.replication.log.serve(have, partial) {
            self.send(host, Message::Relay { owner: self.id, chunk });
        }
    }

    /// Notes that a host's record has reached a version, which a digest should soon bring.
    pub(super) fn expect_version(&mut self, now: Time, host: NodeId, version: u64) {
        if self.members.get(host).is_some_and(|peer| peer.replica.version() < version) {
            self.fetch_at(now + self.patience(ECHO_TIMEOUT), host, version);
        }
    }

    /// Fetches a version of a host's record at `at`, unless it is here by then.
    pub(super) fn fetch_at(&mut self, at: Time, host: NodeId, version: u64) {
        let Some(peer) = self.members.get_mut(host) else { return };
        peer.replica.expect(version, at);
        if peer.replica.is_behind() {
            self.replication.behind.insert(host);
        }
    }

    pub(super) fn take_chunk(&mut self, now: Time, from: NodeId, owner: NodeId, chunk: &Chunk) {
        if owner == self.id {
            let patience = self.patience(ECHO_TIMEOUT);
            let Replication { unechoed, echo, .. } = &mut self.replication;
            unechoed.retain(|submitted| submitted.version > chunk.version);
            *echo = Timer::default();
            if !unechoed.is_empty() {
                echo.by(now + patience);
            }
            return;
        }
        let Some(peer) = self.members.get_mut(owner) else { return self.ask_who(from, owner) };
        let complete = peer.replica.take(chunk, now + BURST_TIMEOUT);
        if peer.replica.is_behind() {
            self.replication.behind.insert(owner);
        }
        let Some((bytes, whole)) = complete else { return };
        match Change::read(&mut Reader::new(&bytes)) {
            Ok(change) => self.apply(now, owner, change, whole),
            Err(_) => self.drops.add(DropReason::Malformed, 1),
        }
    }

    pub(super) fn ask_who(&mut self, informant: NodeId, host: NodeId) {
        if !self.members.has_departed(host) {
            self.send(informant, Message::Who { host });
        }
    }

    fn apply(&mut self, now: Time, owner: NodeId, change: Change, whole: bool) {
        let Some(peer) = self.members.get_mut(owner) else { return };
        let removed =
            if whole { TagSet::clone(self.addresser.interest(peer.slot)) } else { change.removed };
        if !(change.added.is_empty() && removed.is_empty()) {
            self.addresser.change_interest(peer.slot, &change.added, &removed);
        }
        if let Some(identity) = change.identity {
            peer.identity = identity;
        }
        if let Some(reach) = change.reach {
            let heard_control = peer.hears_control();
            peer.reach = reach;
            if peer.present {
                self.addresser.set_reach(peer.slot, &peer.reach);
            }
            if heard_control && !peer.hears_control() && self.is_aggregator() {
                // The aggregator hears little on the control channel, so this is its only clue.
                self.reach.suspect(now, ChannelId::CONTROL, owner, now, None);
            }
        }
        if let Some(choice) = change.choice {
            self.take_choice(choice);
        }
        if let Some(advice) = change.advice {
            self.take_advice(now, owner, &advice);
        }
    }
}
