//! The subscriber's half of reliable delivery: one publisher's records, once each and in order.

use std::collections::VecDeque;
use std::time::Duration;

use gak::Tag;
use gak_channels::record::{Fragment, Record, Records, Simple};
use gak_channels::repair::{Ack, Offer};
use gak_channels::{DropReason, Time};

use crate::gaps::Gaps;
use crate::sift::Outlet;

/// How long an acknowledgement waits for more to acknowledge.
const ACK_DELAY: Duration = Duration::from_millis(2);
/// The most that all streams together hold out of order.
const MAX_HELD_BYTES: usize = 64 << 20;
const MAX_SPARE_BUFFERS: usize = 16 << 10;

/// A record that came before its turn, or before there was room for it.
#[derive(Debug)]
struct Held {
    sequence: u64,
    previous: u64,
    tag: Tag,
    fragment: Option<Fragment>,
    payload: Vec<u8>,
}

impl Held {
    fn record(&self) -> Record<'_> {
        Record { tag: self.tag, fragment: self.fragment, payload: &self.payload }
    }
}

/// The memory that streams hold records in.
#[derive(Debug, Default)]
pub(crate) struct Holding {
    bytes: usize,
    spare: Vec<Vec<u8>>,
}

impl Holding {
    fn copy(&mut self, payload: &[u8]) -> Vec<u8> {
        self.bytes += size_of::<Held>() + payload.len();
        let mut buffer = self.spare.pop().unwrap_or_default();
        buffer.extend_from_slice(payload);
        buffer
    }

    fn release(&mut self, mut buffer: Vec<u8>) {
        self.bytes -= size_of::<Held>() + buffer.len();
        if self.spare.len() < MAX_SPARE_BUFFERS && buffer.capacity() <= 2048 {
            buffer.clear();
            self.spare.push(buffer);
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Stream {
    /// The last record delivered or given up.
    through: u64,
    /// The updates up to there.
    updates: u64,
    gaps: Gaps,
    /// In order of sequence.
    held: VecDeque<Held>,
    /// The fragments so far of a large update.
    partial: Vec<u8>,
    unacknowledged_bytes: usize,
    ack_at: Option<Time>,
    /// The publisher was last told that there is no room.
    closed: bool,
}

impl Stream {
    #[inline(always)]
    pub(crate) fn receive(
        &mut self,
        now: Time,
        sequence: u64,
        previous: u64,
        record: &Record<'_>,
        outlet: &mut Outlet<'_>,
        holding: &mut Holding,
    ) -> Result<(), DropReason> {
        let its_turn = previous <= self.through && outlet.inbox.has_room(true);
        if !its_turn && holding.bytes >= MAX_HELD_BYTES {
            return Err(DropReason::ReorderFull);
        }
        if !self.gaps.fill(now, previous, sequence) || sequence <= self.through {
            outlet.traffic.false_hits += 1;
        } else if its_turn {
            self.deliver(sequence, previous, record, outlet);
            if !self.held.is_empty() {
                self.deliver_held(outlet, holding);
            }
        } else {
            let (Record { tag, fragment, .. }, payload) = (*record, holding.copy(record.payload));
            let place = match self.held.back() {
                Some(last) if last.sequence > sequence => {
                    self.held.partition_point(|held| held.sequence < sequence)
                }
                _ => self.held.len(),
            };
            self.held.insert(place, Held { sequence, previous, tag, fragment, payload });
        }
        Ok(())
    }

    /// Takes the records that come straight after record `sequence`, if nothing stands before them.
    #[inline]
    pub(crate) fn receive_following(
        &mut self,
        sequence: u64,
        records: &mut Records<'_>,
        outlet: &mut Outlet<'_>,
    ) {
        let in_turn = sequence == self.through && self.gaps.ends_at(sequence);
        if in_turn && self.held.is_empty() && outlet.inbox.has_room(true) {
            let before = records.rest().len();
            let count = outlet.sift(records, Simple::Reliable);
            self.through = sequence.saturating_add(count);
            self.updates = self.updates.saturating_add(count);
            self.unacknowledged_bytes += before - records.rest().len();
            self.gaps.advance_to(self.through);
        }
    }

    fn deliver_held(&mut self, outlet: &mut Outlet<'_>, holding: &mut Holding) {
        while let Some(held) = self
            .held
            .pop_front_if(|held| held.previous <= self.through && outlet.inbox.has_room(true))
        {
            if held.sequence > self.through {
                self.deliver(held.sequence, held.previous, &held.record(), outlet);
            }
            holding.release(held.payload);
        }
    }

    #[inline(always)]
    fn deliver(
        &mut self,
        sequence: u64,
        previous: u64,
        record: &Record<'_>,
        outlet: &mut Outlet<'_>,
    ) {
        if previous < self.through {
            // The chain starts afresh: the publisher had forgotten this host altogether.
            outlet.inbox.push_loss(outlet.from, None);
            self.updates = 0;
            self.gaps.give_up_through(sequence);
        }
        self.through = sequence;
        self.updates = self.updates.saturating_add(record.is_last().into());
        self.unacknowledged_bytes += Record::HEAD_LEN + record.payload.len();
        let whole;
        let payload = match record.fragment {
            None => Some(record.payload),
            Some(fragment) => {
                whole = self.join(fragment, *record, outlet);
                whole.as_deref()
            }
        };
        if !outlet.subscriptions.contains(record.tag) {
            outlet.traffic.false_hits += 1;
        } else if let Some(payload) = payload {
            outlet.inbox.push(record.tag, outlet.from, true, payload);
            outlet.traffic.deliveries += 1;
        }
    }

    /// Adds a fragment to the update under way, and returns that if it is whole.
    fn join(
        &mut self,
        part: Fragment,
        record: Record<'_>,
        outlet: &mut Outlet<'_>,
    ) -> Option<Vec<u8>> {
        if part.offset == 0 {
            self.partial.clear();
        }
        if part.offset as usize == self.partial.len() {
            self.partial.extend_from_slice(record.payload);
        }
        let whole = record.is_last().then(|| std::mem::take(&mut self.partial))?;
        if whole.len() != part.total as usize {
            outlet.inbox.push_loss(outlet.from, Some(1));
            return None;
        }
        Some(whole)
    }

    pub(crate) fn take_offer(
        &mut self,
        offer: Offer,
        outlet: &mut Outlet<'_>,
        holding: &mut Holding,
    ) {
        if offer.floor > self.through {
            let count = offer.updates.checked_sub(self.updates).filter(|&count| count > 0);
            outlet.inbox.push_loss(outlet.from, count);
            (self.through, self.updates, self.partial) = (offer.floor, offer.updates, Vec::new());
            self.gaps.give_up_through(offer.floor);
            while let Some(held) = self.held.pop_front_if(|held| held.sequence <= offer.floor) {
                holding.release(held.payload);
            }
            self.deliver_held(outlet, holding);
        }
        self.gaps.expect_through(offer.last);
        self.ack_at = Some(Time::ZERO);
    }

    /// Stops asking for repairs. If the publisher returns, its offers start them again.
    pub(crate) fn end(&mut self, missed: bool, outlet: &mut Outlet<'_>, holding: &mut Holding) {
        // What is here in order is delivered, room or not, since nobody will send it again.
        while let Some(held) = self.held.pop_front() {
            if held.previous == self.through {
                self.deliver(held.sequence, held.previous, &held.record(), outlet);
            }
            holding.release(held.payload);
        }
        if self.gaps.reset(self.through) || !self.partial.is_empty() || missed {
            outlet.inbox.push_loss(outlet.from, None);
        }
    }

    /// When the publisher should next hear from this host.
    #[inline]
    pub(crate) fn schedule(&mut self, now: Time, window: usize) -> Time {
        if self.unacknowledged_bytes >= window / 4 {
            self.ack_at = Some(now);
        } else if self.unacknowledged_bytes > 0 {
            self.ack_at.get_or_insert(now + ACK_DELAY);
        }
        self.ack_at.unwrap_or(Time::NEVER).min(self.gaps.deadline())
    }

    /// Produces the acknowledgements that are due, and returns when the next will be.
    pub(crate) fn poll(
        &mut self,
        now: Time,
        window: usize,
        outlet: &mut Outlet<'_>,
        holding: &mut Holding,
        mut acknowledge: impl FnMut(Ack),
    ) -> Time {
        self.deliver_held(outlet, holding);
        let closed = !outlet.inbox.has_room(true);
        if now >= self.schedule(now, window) || self.closed && !closed {
            let (through, window) = (self.through, if closed { 0 } else { window as u32 });
            let missing = self.gaps.ask(now);
            let parts =
                missing.chunks(Ack::MAX_MISSING).chain(missing.is_empty().then_some(&[][..]));
            parts.for_each(|missing| {
                acknowledge(Ack { through, window, missing: missing.to_vec() })
            });
            (self.unacknowledged_bytes, self.ack_at, self.closed) = (0, None, closed);
        }
        self.schedule(now, window)
    }
}
