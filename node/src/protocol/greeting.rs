//! Joining a cluster and leaving it, and seeing other hosts do so.

use std::time::Duration;

use gak::{ChannelId, NodeId};
use gak_channels::{Address, DropReason, Time};
use gak_obtainer::Parting;

use super::members::Finding;
use super::outbox::To;
use super::{Effect, LOG_INTERVAL, Protocol};
use crate::Event;
use crate::wire::{Message, Preamble};

/// When a newcomer greets the cluster, from its start. The first two are for the aggregator alone.
const HELLOS_MS: [u64; 5] = [0, 30, 100, 200, 350];
/// When it concludes that there is no cluster yet.
const ALONE_AFTER: Duration = Duration::from_millis(500);
/// When it stops waiting for other hosts' records, however busy the cluster is.
const JOINED_AFTER: Duration = Duration::from_secs(5);
const SEED_INTERVAL: Duration = Duration::from_secs(1);
/// Goodbye cannot be acknowledged, so it is said this often.
const FAREWELLS: usize = 3;

#[derive(Debug)]
pub(super) struct Greeting {
    started: Time,
    hellos: usize,
    /// The size of the cluster, by a member's account.
    expected_peers: Option<usize>,
    joined: bool,
    /// How a cluster of this name differs from this host, if one does.
    misfit: Option<String>,
    greet_seeds_at: Time,
}

impl Greeting {
    pub(super) fn new(now: Time) -> Self {
        let greet_seeds_at = now + SEED_INTERVAL;
        Self {
            started: now,
            hellos: 0,
            expected_peers: None,
            joined: false,
            misfit: None,
            greet_seeds_at,
        }
    }

    pub(super) fn welcomed(&mut self, others: u16) {
        self.expected_peers = Some(usize::from(others) + 1);
    }
}

impl Protocol {
    /// Whether this host knows the cluster's hosts and what they want.
    pub(crate) fn is_joined(&self) -> bool {
        self.greeting.joined
    }

    /// How this host's settings differ from those of the only cluster that it has found.
    pub(crate) fn misfit(&self) -> Option<&str> {
        self.greeting.misfit.as_deref().filter(|_| self.members.is_alone())
    }

    pub(super) fn poll_greeting(&mut self, now: Time) -> Time {
        if now >= self.greeting.greet_seeds_at {
            self.greeting.greet_seeds_at = now + SEED_INTERVAL;
            self.effects.push(Effect::ListSeeds);
        }
        if self.greeting.joined {
            return self.greeting.greet_seeds_at;
        }
        let Greeting { started, hellos, expected_peers, .. } = self.greeting;
        let knows_all = expected_peers.is_some_and(|peers| self.members.present().count() >= peers);
        let hello_at = |n: usize| {
            HELLOS_MS.get(n).filter(|_| !knows_all).map(|&ms| started + Duration::from_millis(ms))
        };
        if hello_at(hellos).is_some_and(|at| now >= at) {
            self.greeting.hellos += 1;
            self.outbox
                .push(To::Channel(ChannelId::CONTROL), &Message::Hello { anyone: hellos >= 2 });
            self.effects.push(Effect::ListSeeds);
        }
        // Counting the hellos too gives the cluster its chance even if this host was held up.
        let next_hello =
            hello_at(self.greeting.hellos).map(|at| at.max(now + Duration::from_millis(30)));
        let searched = knows_all || next_hello.is_none() && now >= started + ALONE_AFTER;
        let informed = || self.members.responsive().all(|peer| peer.replica.version() > 0);
        if searched && (informed() || now >= started + JOINED_AFTER) {
            self.greeting.joined = true;
            self.check_choice();
            return self.greeting.greet_seeds_at;
        }
        next_hello.unwrap_or(started + if searched { JOINED_AFTER } else { ALONE_AFTER })
    }

    /// Greets each listed peer that is not in the cluster, which also heals a partition.
    pub(crate) fn greet_seeds(&mut self, seeds: Vec<Address>) {
        let preamble = self.preamble();
        for seed in seeds {
            if seed != self.address && self.members.present().all(|peer| peer.address != seed) {
                self.outbox.push_to_stranger(&preamble, seed, &Message::Hello { anyone: true });
            }
        }
    }

    pub(super) fn welcome(&mut self, newcomer: NodeId, anyone: bool) {
        let others = || self.members.responsive().filter(|peer| peer.id != newcomer);
        if !self.is_joined() || !anyone && others().next().is_some_and(|oldest| oldest.id < self.id)
        {
            return;
        }
        for peer in others() {
            self.outbox
                .push(To::Host(newcomer), &Message::Card { host: peer.id, address: peer.address });
        }
        self.outbox.push(To::Host(newcomer), &Message::Welcome { others: others().count() as u16 });
    }

    pub(super) fn introduce(&mut self, asker: NodeId, host: NodeId) {
        if let Some(address) = self.members.get(host).map(|peer| peer.address) {
            self.send(asker, Message::Card { host, address });
        }
    }

    pub(super) fn take_card(&mut self, now: Time, host: NodeId, address: Address) {
        if host != self.id && self.members.get(host).is_none() && !self.members.has_departed(host) {
            let added = self.add_host(now, host, address);
            added.unwrap_or_else(|reason| self.drops.add(reason, 1));
            self.members.doubt(now, host); // It may have just died, and joining waits for it.
        }
    }

    /// Refuses a frame from a host that could not work with this one, and tells a newcomer so.
    pub(super) fn check_fit(
        &mut self,
        now: Time,
        from: NodeId,
        theirs: &Preamble,
        is_hello: bool,
    ) -> Result<(), DropReason> {
        let ours = self.preamble();
        let difference = if theirs.channels != ours.channels {
            format!(
                "{} channels, but this host has {}; set `channels` to match",
                theirs.channels, ours.channels
            )
        } else if theirs.max_datagram != ours.max_datagram {
            let (theirs, ours) = (theirs.max_datagram, ours.max_datagram);
            format!(
                "datagrams of up to {theirs} bytes, but this host has {ours}; set `mtu`, `fabric` and `ipv6` to match"
            )
        } else {
            return Ok(());
        };
        if is_hello && ours.joined {
            self.outbox.push_to_stranger(&ours, theirs.address, &Message::Heartbeat {});
        }
        if ours.joined && now >= self.next_log {
            self.next_log = now + LOG_INTERVAL;
            tracing::warn!("ignoring host {from}, which has {difference}");
        } else if !ours.joined && (theirs.joined || from < self.id) {
            self.greeting.misfit = Some(difference);
        }
        Err(DropReason::Misfit)
    }

    /// Notes a control frame from a host.
    pub(super) fn hear(
        &mut self,
        now: Time,
        from: NodeId,
        preamble: &Preamble,
    ) -> Result<(), DropReason> {
        if self.members.get(from).is_none() {
            self.add_host(now, from, preamble.address)?;
        }
        if let Some(peer) = self.members.get_mut(from) {
            if now - peer.heard > super::members::LATE {
                self.aggregator.vouch_soon(now);
            }
            peer.hear(now);
        }
        self.set_present(from, true);
        self.expect_version(now, from, preamble.version);
        Ok(())
    }

    fn add_host(&mut self, now: Time, id: NodeId, address: Address) -> Result<(), DropReason> {
        if self.members.is_alone() {
            self.reach.hurry(now);
        }
        let slot = self.members.add(now, id, address).ok_or(DropReason::TooManyHosts)?;
        self.addresser.add_host(slot, id, address);
        self.fetch_at(now, id, 1);
        self.aggregator.vouch_soon(now);
        self.announce_host(id, true);
        Ok(())
    }

    pub(super) fn set_present(&mut self, id: NodeId, present: bool) {
        let Some(peer) = self.members.get_mut(id).filter(|peer| peer.present != present) else {
            return;
        };
        peer.present = present;
        self.addresser.set_present(peer.slot, present);
        if present {
            self.addresser.set_reach(peer.slot, &peer.reach);
        } else {
            tracing::warn!(host = ?peer.identity.name, "a host has stopped answering");
        }
        self.announce_host(id, present);
    }

    pub(super) fn remove_host(&mut self, id: NodeId, for_good: bool) {
        let Some(peer) = self.members.remove(id, for_good) else { return };
        self.addresser.remove_host(peer.slot);
        if self.members.present().all(|other| other.address != peer.address) {
            self.effects.push(Effect::Forget(peer.address));
        }
        if peer.present {
            self.announce_host(id, false);
        }
    }

    fn announce_host(&mut self, id: NodeId, present: bool) {
        if !present {
            // One that vanished while this host was paused may have said goodbye to a full socket.
            let unwatched = self.members.went_unwatched(id);
            self.obtainer
                .host_left(id, if unwatched { Parting::Unwatched } else { Parting::Silence });
            self.reach.forget_witness(id);
        }
        self.planner.roster_changed(id);
        self.emit(if present { Event::HostJoined(id) } else { Event::HostLeft(id) });
    }

    pub(super) fn poll_members(&mut self, now: Time) {
        for finding in self.members.poll(now) {
            match finding {
                Finding::Ping(host) => self.send(host, Message::Ping { sent_us: now.0 / 1000 }),
                Finding::Silent(host) => self.reach.forget_witness(host),
                Finding::Absent(host) => self.set_present(host, false),
                Finding::Forgotten(host) => self.remove_host(host, false),
            }
        }
    }

    /// Settles accounts with every host, and says goodbye.
    pub(crate) fn leave(&mut self) {
        let mut last_words = Vec::new();
        self.obtainer.poll(Time::NEVER, |host, ack| last_words.push((host, Message::Ack { ack })));
        self.addresser.abandon(|slot, offer| {
            last_words
                .extend(self.members.in_slot(slot).map(|peer| (peer.id, Message::Offer { offer })));
        });
        for _ in 0..FAREWELLS {
            for (host, message) in &last_words {
                self.outbox.push(To::Host(*host), message);
            }
            self.seal();
        }
        for _ in 0..FAREWELLS {
            self.outbox.push(To::All, &Message::Bye {});
            self.seal();
        }
    }
}
