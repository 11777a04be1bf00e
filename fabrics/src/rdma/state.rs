//! The data path: messages out to hosts and channels, and messages in.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use gak::ChannelId;
use gak_channels::{Address, Channel, Destination, Fabric, Transmit};

use super::host::Host;
use super::queue::Queue;
use super::wire::{self, CONTROL_PREFIX, Header, Notice};
use super::{Endpoint, directory};

/// Datagrams lost, by reason.
#[derive(Default)]
pub(super) struct Drops {
    pub(super) slow_peer: u64,
    pub(super) dead_peer: u64,
    pub(super) unsendable: u64,
    pub(super) overrun: u64,
    pub(super) foreign: u64,
}

/// All that the lock guards. The IP side is sent on only under it too.
pub(super) struct State<E: Endpoint> {
    pub(super) endpoint: E,
    pub(super) ip: Arc<dyn Fabric>,
    pub(super) cluster: [u8; 3],
    pub(super) channels: u16,
    /// What this host tells others of itself.
    pub(super) own: Notice,
    /// The IP side's control channel, which notices need whether or not this host has joined it.
    pub(super) control: Box<dyn Channel>,
    /// How many memberships there are of each channel that has any.
    pub(super) seats: HashMap<ChannelId, usize>,
    pub(super) hosts: HashMap<Address, Host>,
    /// Whether some connected host may have a backlog.
    pub(super) stalled: bool,
    pub(super) chores: directory::Chores,
    pub(super) queue: Queue,
    /// How many messages the endpoint has handed over.
    pub(super) arrivals: u64,
    /// Whether the receiving thread waits, and must be told when the queue fills.
    pub(super) sleeping: bool,
    pub(super) drops: Drops,
    pub(super) scratch: Vec<u8>,
}

impl<E: Endpoint> State<E> {
    /// As [`Fabric::send`].
    pub(super) fn send(&mut self, batch: &[Transmit<'_>]) -> usize {
        let taken = batch.iter().take_while(|transmit| self.take(transmit)).count();
        self.endpoint.flush();
        if self.stalled {
            self.progress();
            self.hurry();
        }
        taken
    }

    fn take(&mut self, transmit: &Transmit<'_>) -> bool {
        let room = self.endpoint.profile().max_message - size_of::<Header>();
        let segment = transmit.segment.min(transmit.bytes.len()).max(1);
        let (channel, valid) = match transmit.to {
            Destination::Channel(ChannelId::CONTROL) => return self.send_control(transmit),
            Destination::Channel(channel) => (Some(channel), channel.0 < self.channels),
            Destination::Host(host) => (None, self.enlist(host)),
        };
        // A device reports success for a datagram over its MTU, and loses it.
        if !valid || segment > room {
            self.drops.unsendable += transmit.datagrams().len() as u64;
            return true;
        }
        if !self.endpoint.has_room() {
            self.endpoint.flush();
            self.progress();
            if !self.endpoint.has_room() {
                return false;
            }
        }
        let header = wire::header(self.cluster, channel, segment as u16);
        for body in transmit.bytes.chunks(room / segment * segment) {
            self.send_message(transmit.to, header, body);
        }
        true
    }

    pub(super) fn send_message(&mut self, to: Destination<'_>, header: Header, body: &[u8]) {
        let (multicast, mut lost) = (self.endpoint.profile().multicast, 0);
        let mut send = |host: &mut Host| {
            lost += u64::from(!host.send(&mut self.endpoint, header, body));
            self.stalled |= host.is_stalled() && host.peer.is_some();
        };
        match to {
            Destination::Host(address) => self.hosts.get_mut(address).into_iter().for_each(send),
            Destination::Channel(channel) if multicast => {
                lost += u64::from(!self.endpoint.multicast(channel, header, body));
            }
            Destination::Channel(channel) => {
                for host in self.hosts.values_mut() {
                    if host.notice.as_ref().is_some_and(|n| n.channels.contains(channel)) {
                        send(host);
                    }
                }
            }
        }
        if lost > 0 {
            self.drops.slow_peer += lost * wire::count(header, body);
        }
    }

    fn send_control(&mut self, transmit: &Transmit<'_>) -> bool {
        // One at a time, as the prefixes could take a whole transmit over the limit.
        for (index, datagram) in transmit.datagrams().enumerate() {
            self.scratch.clear();
            self.scratch.extend_from_slice(&CONTROL_PREFIX);
            self.scratch.extend_from_slice(datagram);
            if self.ip.send(&[Transmit::one(transmit.to, &self.scratch)]) == 0 {
                if index == 0 {
                    return false;
                }
                self.drops.unsendable += 1;
            }
        }
        true
    }

    /// Moves what has arrived to the queue, and what waits to the endpoint.
    pub(super) fn progress(&mut self) {
        self.endpoint.progress(|message| {
            self.arrivals += 1;
            match wire::read_message(self.cluster, message) {
                None => self.drops.foreign += 1,
                // It only opened the connection.
                Some((_, received)) if received.bytes.is_empty() => {}
                // Its sender had yet to hear that this host left.
                Some((Some(channel), _)) if !self.own.channels.contains(channel) => {}
                Some((_, received)) => {
                    if !self.queue.push(received) {
                        self.drops.overrun += received.datagrams().count() as u64;
                    }
                }
            }
        });
        if self.stalled {
            let now = Instant::now();
            self.stalled = false;
            for host in self.hosts.values_mut().filter(|host| host.is_stalled()) {
                host.retry(&mut self.endpoint, now);
                self.stalled |= host.is_stalled() && host.peer.is_some();
            }
            self.endpoint.flush();
        }
    }
}
