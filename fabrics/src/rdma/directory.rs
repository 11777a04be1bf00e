//! Learns, over IP, where each host's endpoint is and which channels it has joined.

use std::time::{Duration, Instant};

use gak::ChannelId;
use gak_channels::{Address, Destination, FabricError, Received, Transmit};

use super::Endpoint;
use super::host::{Host, RETRY_INTERVAL};
use super::state::State;
use super::wire::{self, CONTROL_PREFIX, Notice, Purpose};

const MAX_HOSTS: usize = 4096;
const SURVEY_INTERVAL: Duration = Duration::from_millis(100);
/// Notices are repeated, so that a lost one matters for no longer than this.
const NOTICE_INTERVAL: Duration = Duration::from_secs(5);
const SILENCE_LIMIT: Duration = Duration::from_secs(60);
/// How long the endpoint is driven briskly after a stall, or after news of a host that may connect.
const HURRY: Duration = Duration::from_millis(200);

/// What the directory's thread has to do, and when.
pub(super) struct Chores {
    /// Whether the IP side has multicast.
    multicast: bool,
    next_survey: Instant,
    next_notice: Instant,
    hurry_until: Option<Instant>,
    warned: bool,
}

impl Chores {
    pub(super) fn new(multicast: bool) -> Self {
        let now = Instant::now();
        Self {
            multicast,
            next_survey: now,
            next_notice: now + NOTICE_INTERVAL,
            hurry_until: None,
            warned: false,
        }
    }
}

impl<E: Endpoint> State<E> {
    /// Makes sure of an entry for a host about to be sent to. Returns false if there is no room.
    pub(super) fn enlist(&mut self, address: &Address) -> bool {
        if self.hosts.contains_key(address) {
            return true;
        }
        let room = self.hosts.len() < MAX_HOSTS;
        if room {
            self.hosts.insert(*address, Host::new());
            self.tell(Destination::Host(address), Purpose::Ask);
        }
        room
    }

    pub(super) fn forget(&mut self, address: &Address) {
        let Some(mut host) = self.hosts.remove(address) else { return };
        self.drops.dead_peer += host.give_up();
        host.peer.into_iter().for_each(|peer| self.endpoint.disconnect(peer));
    }

    pub(super) fn join(&mut self, channel: ChannelId) -> Result<(), FabricError> {
        self.set_joined(channel, true)?;
        *self.seats.entry(channel).or_default() += 1;
        Ok(())
    }

    pub(super) fn leave(&mut self, channel: ChannelId) -> Result<(), FabricError> {
        match self.seats.remove(&channel) {
            Some(seats @ 2..) => _ = self.seats.insert(channel, seats - 1),
            _ => self.set_joined(channel, false)?,
        }
        Ok(())
    }

    pub(super) fn renew(&mut self, channel: ChannelId) -> Result<(), FabricError> {
        if channel == ChannelId::CONTROL {
            return self.control.renew();
        }
        self.set_joined(channel, false)?;
        self.set_joined(channel, true)
    }

    fn set_joined(&mut self, channel: ChannelId, joined: bool) -> Result<(), FabricError> {
        if channel == ChannelId::CONTROL {
            return Ok(());
        }
        if !joined {
            // What has already arrived is still received. One call may stop at the first message.
            self.progress();
            self.progress();
            self.own.channels.set(channel, false);
        }
        if self.endpoint.profile().multicast {
            self.endpoint.set_joined(channel, joined)?;
        } else {
            self.announce_soon();
        }
        self.own.channels.set(channel, joined);
        Ok(())
    }

    /// Leaves the notice to the directory's thread, so that one covers a run of changes.
    fn announce_soon(&mut self) {
        self.own.revision += 1;
        self.chores.next_notice = Instant::now();
        self.ip.wake();
    }

    /// Has the directory's thread drive the endpoint, in case no other thread does.
    pub(super) fn hurry(&mut self) {
        if self.chores.hurry_until.replace(Instant::now() + HURRY).is_none() {
            self.ip.wake();
        }
    }

    fn tell(&self, to: Destination<'_>, purpose: Purpose) {
        let notice = Notice { purpose, ..self.own.clone() };
        self.ip.send(&[Transmit::one(to, &notice.encode())]);
    }

    pub(super) fn tell_everyone(&self, purpose: Purpose) {
        if self.chores.multicast {
            self.tell(Destination::Channel(ChannelId::CONTROL), purpose);
        } else {
            self.hosts.keys().for_each(|host| self.tell(Destination::Host(host), purpose));
        }
    }

    /// Handles a datagram from the IP side.
    pub(super) fn hear(&mut self, datagram: &[u8]) {
        if let Some(control) = datagram.strip_prefix(&CONTROL_PREFIX) {
            if self.seats.contains_key(&ChannelId::CONTROL)
                && !self.queue.push(Received::one(control))
            {
                self.drops.overrun += 1;
            }
            return;
        }
        match Notice::decode(datagram) {
            Some(notice) if notice.dialect == self.own.dialect => self.learn(notice),
            _ => {
                self.drops.foreign += 1;
                let ours = self.endpoint.profile().dialect.clone();
                self.warn(format_args!("a host of this cluster does not use {ours}"));
            }
        }
    }

    fn learn(&mut self, notice: Notice) {
        let (address, purpose) = (notice.address, notice.purpose);
        let known = self.hosts.get(&address).and_then(|host| host.notice.as_ref());
        let same_run = known.filter(|known| known.incarnation == notice.incarnation);
        let (is_new, is_stale) =
            (same_run.is_none(), same_run.is_some_and(|known| known.revision > notice.revision));
        if purpose == Purpose::Goodbye {
            if !is_new {
                self.forget(&address);
            }
            return;
        }
        let is_own = address == self.own.address;
        if !self.hosts.contains_key(&address) && (is_own || self.hosts.len() >= MAX_HOSTS) {
            return;
        }

        let host = self.hosts.entry(address).or_insert_with(Host::new);
        host.heard = Instant::now();
        let mut outcome = Ok(());
        if is_new || host.peer.is_none() {
            host.peer.take().into_iter().for_each(|peer| self.endpoint.disconnect(peer));
            outcome = self.endpoint.connect(&notice.endpoint).map(|peer| host.peer = Some(peer));
            self.stalled = true;
        }
        if !is_stale {
            host.notice = Some(notice);
        }
        if let Err(error) = outcome {
            self.warn(format_args!("cannot reach a host of this cluster: {error}"));
        }
        if is_new {
            self.hurry();
        }
        if purpose == Purpose::Ask && !is_own {
            self.tell(Destination::Host(&address), Purpose::Tell);
        } else if is_new {
            // Providers connect on first use, which is too slow to leave to the first update.
            self.send_message(
                Destination::Host(&address),
                wire::header(self.cluster, None, 1),
                &[],
            );
            self.endpoint.flush();
        }
    }

    /// Does what is due, and returns how long the directory's thread may sleep.
    pub(super) fn tend(&mut self, now: Instant) -> Duration {
        self.progress();
        if now >= self.chores.next_notice {
            self.chores.next_notice = now + NOTICE_INTERVAL;
            self.tell_everyone(Purpose::Tell);
        }
        if now >= self.chores.next_survey {
            self.chores.next_survey = now + SURVEY_INTERVAL;
            self.survey(now);
        }
        self.chores.hurry_until.take_if(|until| now > *until && !self.stalled);
        if self.chores.hurry_until.is_some() { RETRY_INTERVAL } else { SURVEY_INTERVAL }
    }

    /// Asks again after hosts that have not answered, and gives up on those past their deadline.
    fn survey(&mut self, now: Instant) {
        let mut dead = Vec::new();
        for (address, host) in &self.hosts {
            if host.is_overdue(now) || now - host.heard > SILENCE_LIMIT {
                dead.push(*address);
            } else if host.notice.is_none() {
                self.tell(Destination::Host(address), Purpose::Ask);
            }
        }
        dead.iter().for_each(|address| self.forget(address));
    }

    fn warn(&mut self, message: std::fmt::Arguments<'_>) {
        if !std::mem::replace(&mut self.chores.warned, true) {
            tracing::warn!("{message}");
        }
    }
}
