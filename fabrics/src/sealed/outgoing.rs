//! Seals what this host sends.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use foldhash::{HashMap, HashSet};
use gak::ChannelId;
use gak_channels::{Address, Destination, Fabric, Transmit};
use smallvec::SmallVec;

use super::frame::{self, Handshake, Header, Lane, Salt, SessionKey, fingerprint};
use super::micros_since;

/// The longest transmit that a fabric takes from a wrapper.
const MAX_SEALED_BYTES: usize = 65_000;
/// How much is sealed before it is sent, so that it is still in the cache then.
const ROUND_BYTES: usize = 192 << 10;
const ROUND_TRANSMITS: usize = 64;

pub(super) struct Outgoing {
    inner: Arc<dyn Fabric>,
    address: Address,
    salt: Salt,
    key: SessionKey,
    opened: Instant,
    /// The next counter of each [sequence](Lane::sequence).
    counters: HashMap<Option<ChannelId>, u64>,
    /// A fabric may list a seed by another address than the one that the seed knows itself by.
    seeds: HashSet<Address>,
    /// How many sessions are known at each address.
    known: HashMap<Address, usize>,
    buffer: Vec<u8>,
}

/// Part of the buffer: all or some of one transmit of the batch.
struct Piece {
    transmit: usize,
    bytes: Range<usize>,
    segment: usize,
}

impl Outgoing {
    pub(super) fn new(
        inner: Arc<dyn Fabric>,
        salt: Salt,
        key: SessionKey,
        opened: Instant,
    ) -> Self {
        Self {
            address: inner.address(),
            inner,
            salt,
            key,
            opened,
            counters: HashMap::default(),
            seeds: HashSet::default(),
            known: HashMap::default(),
            buffer: Vec::new(),
        }
    }

    pub(super) fn set_seeds(&mut self, seeds: &[Address]) {
        self.seeds = seeds.iter().copied().collect();
    }

    pub(super) fn session_began(&mut self, at: Address) {
        *self.known.entry(at).or_default() += 1;
    }

    pub(super) fn session_ended(&mut self, at: &Address) {
        match self.known.get_mut(at) {
            Some(sessions @ 2..) => *sessions -= 1,
            _ => drop(self.known.remove(at)),
        }
    }

    pub(super) fn send(&mut self, batch: &[Transmit<'_>]) -> usize {
        let mut next = 0;
        while next < batch.len() {
            let (mut pieces, stamp_us) = (SmallVec::new(), micros_since(self.opened));
            self.buffer.clear();
            while next < batch.len()
                && pieces.len() < ROUND_TRANSMITS
                && self.buffer.len() < ROUND_BYTES
            {
                self.seal(next, &batch[next], stamp_us, &mut pieces);
                next += 1;
            }
            let sealed: SmallVec<[_; ROUND_TRANSMITS]> = (pieces.iter())
                .map(|piece| Transmit {
                    to: batch[piece.transmit].to,
                    bytes: &self.buffer[piece.bytes.clone()],
                    segment: piece.segment,
                })
                .collect();
            // What did not go is sealed afresh next time: its counters are simply skipped.
            if let Some(refused) = pieces.get(self.inner.send(&sealed)) {
                return refused.transmit;
            }
        }
        next
    }

    /// A handshake that does not go is repeated by the challenger.
    pub(super) fn send_handshake(&mut self, to: &Address, handshake: Handshake) {
        let (lane, plain) = (Lane::Handshake(fingerprint(to)), handshake.encode());
        self.buffer.clear();
        self.append(lane, micros_since(self.opened), &plain, plain.len());
        self.inner.send(&[Transmit::one(Destination::Host(to), &self.buffer)]);
    }

    /// Every datagram grows by the same amount, so a transmit stays fit for segmentation offload.
    fn seal(
        &mut self,
        index: usize,
        transmit: &Transmit<'_>,
        stamp_us: u64,
        pieces: &mut SmallVec<[Piece; ROUND_TRANSMITS]>,
    ) {
        let lane = match transmit.to {
            Destination::Channel(channel) => Lane::Channel(channel),
            Destination::Host(to) if self.seeds.contains(to) && !self.known.contains_key(to) => {
                Lane::Seed
            }
            Destination::Host(to) => Lane::Host(fingerprint(to)),
        };
        let (plain, overhead) = (transmit.bytes, frame::overhead(&self.address));
        let plain_segment = transmit.segment.min(plain.len()).max(1);
        let segment = plain_segment + overhead;
        let fits = plain.len() + transmit.datagrams().len() * overhead <= MAX_SEALED_BYTES;
        let step =
            if fits { usize::MAX } else { (MAX_SEALED_BYTES / segment).max(1) * plain_segment };
        for part in plain.chunks(step) {
            let start = self.buffer.len();
            self.append(lane, stamp_us, part, plain_segment);
            pieces.push(Piece { transmit: index, bytes: start..self.buffer.len(), segment });
        }
    }

    fn append(&mut self, lane: Lane, stamp_us: u64, datagrams: &[u8], segment: usize) {
        let (salt, sender) = (&self.salt, self.address.as_bytes());
        let counter = self.counters.entry(lane.sequence()).or_default();
        for datagram in datagrams.chunks(segment) {
            let header = Header { salt, lane, counter: *counter, stamp_us, sender };
            self.key.seal(&header, datagram, &mut self.buffer);
            *counter += 1;
        }
    }
}
