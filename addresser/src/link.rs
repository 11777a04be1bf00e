//! The reliable records owed to one subscriber.
//!
//! A link is *in step* while each record goes out as it is published, and then a full window makes
//! the publisher wait. If the subscriber stalls, the link falls *behind*: records queue up, the
//! publisher goes on, and acknowledgements draw them out by unicast. If that fills the backlog, the
//! link is cut *loose*: records are only counted, until the subscriber has heard of the cut.

use std::collections::VecDeque;
use std::ops::Range;

use gak_channels::frame::ShortId;
use gak_channels::record::{Addressee, Record};
use gak_channels::repair::{Ack, Offer};

use crate::backlog::{Backlog, weight};

/// The window until the subscriber names one.
const FIRST_WINDOW: usize = 64 << 10;
/// Rounds without progress after which the publisher stops waiting for a link.
const PATIENCE_ROUNDS: u32 = 20;

/// What became of a record on a link.
pub(crate) enum Fate {
    /// It is to go now, in the copy for this addressee.
    Send(Addressee),
    Queued,
    Withheld,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) host: ShortId,
    pub(crate) present: bool,
    /// Another host has the same short id, so a channel cannot tell them apart.
    pub(crate) unicast_only: bool,
    pub(crate) resent: u64,
    /// Updates withheld while it is absent. They are drops only if it proves not to be dead.
    pub(crate) missed: u64,
    /// The unacknowledged records, of which the first `sent` have gone out.
    queue: VecDeque<u64>,
    sent: usize,
    in_flight: usize,
    window: usize,
    /// The last record to leave the queue, and the updates that have.
    floor: u64,
    updates: u64,
    acknowledged: u64,
    /// The floor when it was cut loose, while it is.
    cut_at: Option<u64>,
    idle_rounds: u32,
}

impl Link {
    pub(crate) fn new(host: ShortId) -> Self {
        Self {
            host,
            present: true,
            unicast_only: false,
            resent: 0,
            missed: 0,
            queue: VecDeque::new(),
            sent: 0,
            in_flight: 0,
            window: FIRST_WINDOW,
            floor: 0,
            updates: 0,
            acknowledged: 0,
            cut_at: None,
            idle_rounds: 0,
        }
    }

    #[inline]
    fn is_in_step(&self) -> bool {
        self.sent == self.queue.len()
    }

    #[inline]
    fn has_room(&self) -> bool {
        // One record may always go, so that a closed window is probed.
        self.in_flight < self.window.max(1)
    }

    /// Whether the publisher should wait for this subscriber.
    #[inline]
    pub(crate) fn holds_back(&self) -> bool {
        !self.has_room() && self.is_in_step() && self.idle_rounds < PATIENCE_ROUNDS
    }

    /// The bytes that can be addressed to it before the publisher might have to wait.
    pub(crate) fn headroom(&self) -> usize {
        if self.is_flowing() { self.window.saturating_sub(self.in_flight) } else { usize::MAX }
    }

    #[inline]
    fn is_flowing(&self) -> bool {
        self.present && self.cut_at.is_none() && self.is_in_step()
    }

    /// Whether records of this weight would all go now, in the copy that others share.
    #[inline]
    pub(crate) fn takes_run(&self, weight: usize) -> bool {
        self.is_flowing() && !self.unicast_only && self.in_flight + weight <= self.window
    }

    /// Takes on what [`takes_run`](Self::takes_run) allowed, and says how to address the first.
    #[inline]
    pub(crate) fn address_run(&mut self, sequences: Range<u64>, weight: usize) -> Addressee {
        let first = self.sent;
        self.queue.extend(sequences);
        self.sent = self.queue.len();
        self.in_flight += weight;
        self.at(first).1
    }

    /// Takes on a new record.
    #[inline(always)]
    pub(crate) fn address(&mut self, sequence: u64, record: &Record<'_>) -> Fate {
        if self.cut_at.is_some() || !self.present {
            self.cut_at.get_or_insert(sequence);
            self.floor = sequence;
            self.updates += u64::from(record.is_last());
            return Fate::Withheld;
        }
        let goes_now = self.is_in_step() && self.has_room();
        self.queue.push_back(sequence);
        if !goes_now {
            return Fate::Queued;
        }
        self.mark_sent(record);
        Fate::Send(self.at(self.sent - 1).1)
    }

    /// The record at this place in the queue, and how to address it.
    #[inline(always)]
    pub(crate) fn at(&self, index: usize) -> (u64, Addressee) {
        let previous = index.checked_sub(1).map_or(self.floor, |before| self.queue[before]);
        (self.queue[index], Addressee { host: self.host, previous })
    }

    /// The place of the first record not yet sent, if the window has room for it.
    pub(crate) fn next_unsent(&self) -> Option<usize> {
        (!self.is_in_step() && self.has_room()).then_some(self.sent)
    }

    #[inline]
    pub(crate) fn mark_sent(&mut self, record: &Record<'_>) {
        self.sent += 1;
        self.in_flight += weight(record.payload.len());
    }

    /// The places of the records sent after `after` and up to `through`.
    pub(crate) fn sent_between(&self, after: u64, through: u64) -> Range<usize> {
        let beyond = |limit| self.queue.partition_point(|&sequence| sequence <= limit);
        beyond(after)..beyond(through).min(self.sent)
    }

    pub(crate) fn acknowledge(&mut self, ack: &Ack, backlog: &mut Backlog) {
        let through = ack.through.min(self.offer().last);
        if through < self.acknowledged {
            return;
        }
        if through > self.acknowledged {
            (self.acknowledged, self.idle_rounds) = (through, 0);
        }
        self.window = ack.window as usize;
        if ack.window > 0 && self.cut_at.is_some_and(|cut| through >= cut) {
            self.cut_at = None;
        }
        self.release(through, backlog);
    }

    /// Gives up on everything queued, and returns how many updates that was.
    pub(crate) fn cut(&mut self, backlog: &mut Backlog) -> u64 {
        let before = self.updates;
        if !self.queue.is_empty() {
            self.release(u64::MAX, backlog);
            self.cut_at = Some(self.floor);
            self.queue = VecDeque::new();
        }
        self.updates - before
    }

    fn release(&mut self, through: u64, backlog: &mut Backlog) {
        let count = self.queue.partition_point(|&sequence| sequence <= through);
        let Some(last) = count.checked_sub(1) else { return };
        self.floor = self.queue[last];
        let (weight, updates) = backlog.settle(self.queue.range(..count).copied());
        self.queue.drain(..count);
        // Only a cut releases more than was sent, and that releases everything.
        self.sent = self.sent.saturating_sub(count);
        self.in_flight = self.in_flight.saturating_sub(weight);
        self.updates += updates;
    }

    pub(crate) fn offer(&self) -> Offer {
        let last = self.sent.checked_sub(1).map_or(self.floor, |index| self.queue[index]);
        Offer { floor: self.floor, updates: self.updates, last }
    }

    pub(crate) fn owes(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Whether an acknowledgement is awaited.
    pub(crate) fn is_waiting(&self) -> bool {
        self.present && (self.owes() || self.cut_at.is_some() || self.acknowledged < self.floor)
    }

    /// Counts a round of waiting, and returns how many have passed without progress.
    pub(crate) fn wait(&mut self) -> u32 {
        self.idle_rounds = self.idle_rounds.saturating_add(1);
        self.idle_rounds
    }
}
