//! Control messages on their way out, packed so that those for one place share a frame.

use std::collections::{BTreeMap, VecDeque};

use gak::{ChannelId, NodeId};
use gak_channels::frame::{ClusterId, Header, Kind, Lane, ShortId};
use gak_channels::{Address, Destination, Transmit};

use crate::wire::{Field, Message, Preamble};

/// Control frames fit a 1500-byte MTU on every fabric.
const MAX_FRAME: usize = 1472;
/// The most frames kept while the fabric's send queue is full.
const MAX_WAITING: usize = 16 << 10;

/// Where a message goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum To {
    /// The control channel, and by unicast each host that it does not reach.
    All,
    Channel(ChannelId),
    Host(NodeId),
}

#[derive(Clone, Copy, Debug)]
enum Target {
    Channel(ChannelId),
    Host(Address),
}

#[derive(Debug)]
struct Frame {
    to: Target,
    bytes: Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Outbox {
    cluster: ClusterId,
    sender: NodeId,
    room: usize,
    /// Encoded messages, a frame's worth in each buffer.
    open: BTreeMap<To, Vec<Vec<u8>>>,
    sealed: VecDeque<Frame>,
    stalled: bool,
    pub(super) packets: u64,
    pub(super) bytes: u64,
    pub(super) dropped: u64,
}

impl Outbox {
    pub(super) fn new(cluster: ClusterId, sender: NodeId, max_datagram: usize) -> Self {
        let room = max_datagram.min(MAX_FRAME) - Header::LEN - Preamble::MAX_LEN;
        Self {
            cluster,
            sender,
            room,
            open: Default::default(),
            sealed: Default::default(),
            stalled: false,
            packets: 0,
            bytes: 0,
            dropped: 0,
        }
    }

    /// The bytes of messages that one frame holds.
    pub(super) fn room(&self) -> usize {
        self.room
    }

    pub(super) fn push(&mut self, to: To, message: &Message) {
        let (bodies, message) = (self.open.entry(to).or_default(), message.to_bytes());
        match bodies.last_mut() {
            Some(body) if body.len() + message.len() <= self.room => body.extend(message),
            _ => bodies.push(message),
        }
    }

    /// Whether a frame is going there anyway.
    pub(super) fn is_open(&self, to: To) -> bool {
        self.open.contains_key(&to)
    }

    /// Sends one message to whichever host is at an address.
    pub(super) fn push_to_stranger(&mut self, preamble: &Preamble, to: Address, message: &Message) {
        self.frame(preamble, Lane::Host(ShortId::ANYONE), Target::Host(to), &message.to_bytes());
    }

    /// Turns the messages so far into frames.
    pub(super) fn seal<I: Iterator<Item = NodeId>>(
        &mut self,
        preamble: &Preamble,
        address_of: impl Fn(NodeId) -> Option<Address>,
        unreached: impl Fn() -> I,
    ) {
        while let Some((to, bodies)) = self.open.pop_first() {
            let (channel, hosts) = match to {
                To::All => (Some(ChannelId::CONTROL), unreached().collect()),
                To::Channel(channel) => (Some(channel), Vec::new()),
                To::Host(host) => (None, vec![host]),
            };
            let channel = channel.map(|channel| (Lane::Channel(channel), Target::Channel(channel)));
            let unicast =
                |host: NodeId| Some((Lane::Host(host.into()), Target::Host(address_of(host)?)));
            for (lane, to) in channel.into_iter().chain(hosts.into_iter().filter_map(unicast)) {
                bodies.iter().for_each(|body| self.frame(preamble, lane, to, body));
            }
        }
    }

    fn frame(&mut self, preamble: &Preamble, lane: Lane, to: Target, body: &[u8]) {
        if self.sealed.len() >= MAX_WAITING {
            self.sealed.pop_front();
            self.dropped += 1;
        }
        let Self { cluster, sender, .. } = *self;
        let mut bytes = Vec::with_capacity(Header::LEN + Preamble::MAX_LEN + body.len());
        Header { kind: Kind::Control, cluster, sender, lane, sequence: 0 }.write(&mut bytes);
        preamble.write(&mut bytes);
        bytes.extend_from_slice(body);
        Header::finish(&mut bytes);
        self.sealed.push_back(Frame { to, bytes });
    }

    /// Whether frames are waiting for the fabric.
    #[inline]
    pub(super) fn is_waiting(&self) -> bool {
        !self.sealed.is_empty()
    }

    /// Whether the fabric has refused frames. Data then waits, so that it cannot starve them.
    #[inline]
    pub(super) fn is_stalled(&self) -> bool {
        self.stalled
    }

    pub(super) fn transmit(&mut self, send: impl FnOnce(&[Transmit<'_>]) -> usize) {
        let batch = self.sealed.iter().map(|Frame { to, bytes }| match to {
            Target::Channel(channel) => Transmit::one(Destination::Channel(*channel), bytes),
            Target::Host(address) => Transmit::one(Destination::Host(address), bytes),
        });
        let sent = send(&batch.collect::<Vec<_>>());
        self.packets += sent as u64;
        self.bytes += self.sealed.drain(..sent).map(|frame| frame.bytes.len() as u64).sum::<u64>();
        self.stalled = self.is_waiting();
    }
}
