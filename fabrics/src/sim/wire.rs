//! Datagrams in flight, and who gets each.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use gak::ChannelId;
use gak_channels::Time;

use super::faults::Faults;
use super::preset::Preset;

/// What a network has carried, in datagrams unless it says otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Put on the wire.
    pub sends: u64,
    /// Bytes put on the wire.
    pub sent_bytes: u64,
    /// Taken off the wire, once for each receiver.
    pub receptions: u64,
    /// Receptions that a fault prevented.
    pub lost: u64,
    /// Channels joined.
    pub joins: u64,
    /// Channels left.
    pub leaves: u64,
}

#[derive(Clone, Copy)]
pub(super) enum Route {
    Channel(ChannelId),
    Host(usize),
}

/// One datagram, and the hosts that get it at one instant.
#[derive(Default)]
pub(super) struct Arrival {
    pub(super) at: Time,
    pub(super) hosts: Vec<usize>,
    pub(super) bytes: Vec<u8>,
}

/// Where a host plugs in.
#[derive(Default)]
pub(super) struct Port {
    /// Tells the present host from those that were here before it.
    pub(super) generation: u32,
    attached: bool,
    pub(super) data_channels: usize,
    /// Used only by hosts that call `receive`.
    pub(super) inbox: VecDeque<Vec<u8>>,
    pub(super) woken: bool,
}

struct Member {
    host: usize,
    /// When traffic starts to arrive.
    since: Time,
    holders: u32,
}

struct Flight {
    at: Time,
    from: usize,
    route: Route,
    bytes: Vec<u8>,
}

pub(super) struct Wire {
    pub(super) preset: Preset,
    pub(super) now: Time,
    pub(super) faults: Faults,
    pub(super) counters: Counters,
    pub(super) seeds: Vec<usize>,
    pub(super) ports: Vec<Port>,
    /// Keeps its buffers between calls of `advance`.
    pub(super) spare: Arrival,
    /// The control channel, then the data channels. Each is sorted by host.
    members: Vec<Vec<Member>>,
    /// Latency is constant, so these are in order of arrival.
    flights: VecDeque<Flight>,
    /// Single receptions that jitter or duplication has put off, by time and a serial number.
    delayed: BTreeMap<(Time, u64), (usize, Vec<u8>)>,
    serial: u64,
    buffers: Vec<Vec<u8>>,
    random: fastrand::Rng,
}

impl Wire {
    pub(super) fn new(preset: Preset, seed: u64) -> Self {
        Self {
            preset,
            now: Time::ZERO,
            faults: Faults::default(),
            counters: Counters::default(),
            seeds: Vec::new(),
            ports: Vec::new(),
            spare: Arrival::default(),
            members: (0..=preset.limits.channels).map(|_| Vec::new()).collect(),
            flights: VecDeque::new(),
            delayed: BTreeMap::new(),
            serial: 0,
            buffers: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub(super) fn add_port(&mut self) -> usize {
        self.ports.push(Port::default());
        self.ports.len() - 1
    }

    pub(super) fn reset_port(&mut self, host: usize, attached: bool) -> u32 {
        let port = &mut self.ports[host];
        if port.attached {
            self.members.iter_mut().for_each(|all| all.retain(|member| member.host != host));
        }
        *port = Port { generation: port.generation + 1, attached, ..Port::default() };
        port.generation
    }

    #[inline]
    pub(super) fn has_channel(&self, channel: ChannelId) -> bool {
        slot(channel) < self.members.len()
    }

    pub(super) fn join(&mut self, host: usize, channel: ChannelId) {
        let members = &mut self.members[slot(channel)];
        match members.binary_search_by_key(&host, |member| member.host) {
            Ok(at) => members[at].holders += 1,
            Err(at) => {
                let since = self.now + self.preset.join_latency;
                members.insert(at, Member { host, since, holders: 1 });
                self.ports[host].data_channels += usize::from(channel != ChannelId::CONTROL);
                self.counters.joins += 1;
            }
        }
    }

    pub(super) fn leave(&mut self, host: usize, channel: ChannelId) {
        let members = &mut self.members[slot(channel)];
        let Ok(at) = members.binary_search_by_key(&host, |member| member.host) else { return };
        members[at].holders -= 1;
        if members[at].holders == 0 {
            members.remove(at);
            self.ports[host].data_channels -= usize::from(channel != ChannelId::CONTROL);
            self.counters.leaves += 1;
        }
    }

    pub(super) fn renew(&mut self, host: usize, channel: ChannelId) {
        for member in self.members[slot(channel)].iter_mut().filter(|member| member.host == host) {
            member.since = member.since.min(self.now + self.preset.join_latency);
        }
    }

    pub(super) fn forget_memberships(&mut self) {
        self.members.iter_mut().flatten().for_each(|member| member.since = Time::NEVER);
    }

    #[inline]
    pub(super) fn push(&mut self, from: usize, route: Route, datagram: &[u8]) {
        let copies = match route {
            Route::Channel(channel) if self.preset.limits.point_to_point => {
                self.members[slot(channel)].iter().filter(|member| member.host != from).count()
            }
            _ => 1,
        };
        self.counters.sends += copies as u64;
        self.counters.sent_bytes += (copies * datagram.len()) as u64;
        let bytes = copy(&mut self.buffers, datagram);
        self.flights.push_back(Flight { at: self.now + self.preset.latency, from, route, bytes });
    }

    #[inline]
    pub(super) fn next_arrival(&self) -> Time {
        let flight = self.flights.front().map_or(Time::NEVER, |flight| flight.at);
        self.delayed.first_key_value().map_or(flight, |((at, _), _)| flight.min(*at))
    }

    /// Moves the clock to the next arrival and describes it, unless that is after `until`.
    pub(super) fn pop(&mut self, until: Time, arrival: &mut Arrival) -> bool {
        let at = self.next_arrival();
        if at > until || at == Time::NEVER {
            return false;
        }
        (self.now, arrival.at) = (at, at);
        arrival.hosts.clear();
        let bytes = if let Some(flight) = self.flights.pop_front_if(|flight| flight.at == at) {
            self.find_receivers(&flight, &mut arrival.hosts);
            if self.faults.any() {
                arrival.hosts.retain(|host| self.arrives_on_time(&flight, *host));
            }
            flight.bytes
        } else {
            let Some((_, (host, bytes))) = self.delayed.pop_first() else { return false };
            arrival.hosts.extend(self.ports[host].attached.then_some(host));
            bytes
        };
        self.counters.receptions += arrival.hosts.len() as u64;
        self.buffers.push(mem::replace(&mut arrival.bytes, bytes));
        true
    }

    fn find_receivers(&self, flight: &Flight, hosts: &mut Vec<usize>) {
        match flight.route {
            Route::Host(host) => hosts.extend(self.ports[host].attached.then_some(host)),
            Route::Channel(channel) => hosts.extend(
                (self.members[slot(channel)].iter())
                    .filter(|member| member.since <= flight.at && member.host != flight.from)
                    .map(|member| member.host),
            ),
        }
    }

    /// Applies the faults to one reception.
    fn arrives_on_time(&mut self, flight: &Flight, host: usize) -> bool {
        let channel = if let Route::Channel(channel) = flight.route { Some(channel) } else { None };
        if self.faults.cuts(flight.from, host, channel) || self.random.f64() < self.faults.loss {
            self.counters.lost += 1;
            return false;
        }
        let on_time = self.faults.jitter.is_zero();
        let repeated = self.random.f64() < self.faults.duplication;
        for _ in 0..usize::from(!on_time) + usize::from(repeated) {
            let at = flight.at + self.faults.jitter.mul_f64(self.random.f64());
            self.serial += 1;
            self.delayed.insert((at, self.serial), (host, copy(&mut self.buffers, &flight.bytes)));
        }
        on_time
    }
}

#[inline]
fn slot(channel: ChannelId) -> usize {
    channel.0.wrapping_add(1).into()
}

#[inline]
fn copy(buffers: &mut Vec<Vec<u8>>, datagram: &[u8]) -> Vec<u8> {
    let mut bytes = buffers.pop().unwrap_or_default();
    datagram.clone_into(&mut bytes);
    bytes
}
