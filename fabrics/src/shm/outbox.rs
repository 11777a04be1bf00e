//! The send side: one ring, and a lane for each neighbour.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use gak_channels::{Address, Destination, Transmit};

use super::bell::Bell;
use super::ring::{Lane, Writer};
use super::segment::Segment;

struct Neighbour {
    address: Address,
    /// Their segment, which holds their bell and their memberships.
    segment: Arc<Segment>,
    lane: Lane,
}

/// Writes this host's segment.
pub(crate) struct Outbox {
    segment: Arc<Segment>,
    writer: Writer,
    /// This host comes first, so that it can send to itself.
    neighbours: Vec<Neighbour>,
    by_address: HashMap<Address, usize>,
    /// Who has been posted to since the bells were last rung.
    posted: Vec<usize>,
}

impl Outbox {
    /// The lane that a host reads in its own segment.
    pub(super) const OWN_LANE: u16 = 0;

    pub(super) fn new(address: Address, segment: Arc<Segment>) -> Self {
        let mut outbox = Self {
            segment: segment.clone(),
            writer: Writer::default(),
            neighbours: Vec::new(),
            by_address: HashMap::default(),
            posted: Vec::new(),
        };
        outbox.add(address, segment, Self::OWN_LANE);
        outbox
    }

    pub(super) fn add(&mut self, address: Address, segment: Arc<Segment>, lane: u16) {
        self.by_address.insert(address, self.neighbours.len());
        self.neighbours.push(Neighbour { address, segment, lane: Lane::new(lane) });
    }

    pub(super) fn remove(&mut self, address: &Address) {
        let Some(index) = self.by_address.remove(address) else { return };
        self.neighbours.swap_remove(index);
        if let Some(moved) = self.neighbours.get(index) {
            self.by_address.insert(moved.address, index);
        }
    }

    /// Whether `host` reads this host's memory.
    pub(crate) fn reaches(&self, host: &Address) -> bool {
        self.by_address.contains_key(host)
    }

    /// Raises or lowers this host's alert, and returns whether its own or any neighbour's is up.
    pub(crate) fn share_alert(&self, raised: bool) -> bool {
        self.segment.alert().store(raised.into(), Relaxed);
        self.neighbours.iter().any(|host| host.segment.alert().load(Relaxed) != 0)
    }

    /// Posts to whichever neighbours `transmit` is for, and returns whether there were any.
    ///
    /// Those that sleep see it after [`Outbox::ring`].
    #[inline]
    pub(crate) fn post(&mut self, transmit: &Transmit<'_>) -> bool {
        let first = self.posted.len();
        match transmit.to {
            Destination::Host(host) => self.posted.extend(self.by_address.get(host)),
            Destination::Channel(channel) => {
                let others = self.neighbours.iter().enumerate().skip(1);
                let members = others.filter(|(_, other)| other.segment.has_joined(channel));
                self.posted.extend(members.map(|(index, _)| index));
            }
        }
        if self.posted.len() == first {
            return false;
        }
        let Some(record) = self.writer.write(&self.segment, transmit.bytes, transmit.segment)
        else {
            return false;
        };
        for &index in &self.posted[first..] {
            self.neighbours[index].lane.post(&self.segment, record, transmit.bytes);
        }
        true
    }

    /// Wakes the sleepers that have been posted to. It ends every run of posts.
    #[inline]
    pub(crate) fn ring(&mut self) {
        Bell::prepare();
        for index in self.posted.drain(..) {
            self.neighbours[index].segment.ring();
        }
    }
}
