//! Reliable updates across connections: numbered, kept until settled, and taken once.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::wire::{Frame, Message};

/// Unsettled reliable updates that a session holds for its peer.
const LOG_BYTES: usize = 32 << 20;
/// Received updates that may wait for their fates. It is more than a full log holds, so only a peer
/// that ignores that limit is held back.
const MAX_OPEN: usize = LOG_BYTES / size_of::<Message>() * 2;
const MAX_RUNS: usize = 1024;

/// What became of a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Fate {
    /// It was published in the cluster once, and every subscriber that keeps up has it.
    Applied,
    /// It was outside the identity's rights or the agent's limits, and was not published.
    Refused,
    /// It was published once or not at all: the agent restarted, say, before it could answer.
    Unknown,
}

/// The fates of everything numbered so far, as runs.
#[derive(Debug, Default)]
pub(crate) struct Fates {
    /// The last number of each run.
    runs: VecDeque<(u64, Fate)>,
}

impl Fates {
    pub(crate) fn settled(&self) -> u64 {
        self.runs.back().map_or(0, |&(through, _)| through)
    }

    /// Gives everything that is still open, up to `through`, this fate.
    pub(crate) fn settle(&mut self, through: u64, fate: Fate) {
        if through <= self.settled() {
            return;
        }
        match self.runs.back_mut() {
            Some(run) if run.1 == fate => run.0 = through,
            _ => self.runs.push_back((through, fate)),
        }
        if self.runs.len() > MAX_RUNS {
            self.runs.pop_front();
            self.runs[0].1 = Fate::Unknown;
        }
    }

    pub(crate) fn of(&self, number: u64) -> Option<Fate> {
        self.after(number.checked_sub(1)?).next().map(|(_, fate)| fate)
    }

    /// The runs that follow `number`.
    pub(crate) fn after(&self, number: u64) -> impl Iterator<Item = (RangeInclusive<u64>, Fate)> {
        let mut previous = number;
        let runs = self.runs.range(self.runs.partition_point(|run| run.0 <= number)..);
        runs.map(move |&(last, fate)| (std::mem::replace(&mut previous, last) + 1..=last, fate))
    }
}

enum Entry {
    Update(Message),
    Gap(Option<u64>),
}

impl Entry {
    fn weight(&self) -> usize {
        match self {
            Self::Update(message) => message.weight(),
            Self::Gap(_) => size_of::<Self>(),
        }
    }
}

/// The sending side. Entries number from 1.
#[derive(Default)]
pub(crate) struct Log {
    pub(crate) fates: Fates,
    /// Those after the last settled one.
    entries: VecDeque<Entry>,
    bytes: usize,
    /// The last that was written to this connection, and to any.
    sent: u64,
    ever_sent: u64,
}

impl Log {
    pub(crate) fn last(&self) -> u64 {
        self.fates.settled() + self.entries.len() as u64
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn is_full(&self) -> bool {
        self.bytes >= LOG_BYTES
    }

    /// Returns the update's number.
    pub(crate) fn push(&mut self, message: Message) -> u64 {
        self.append(Entry::Update(message));
        self.last()
    }

    /// Marks the place where `count` updates are missing.
    pub(crate) fn gap(&mut self, count: Option<u64>) {
        let unsent = self.last() > self.ever_sent;
        match self.entries.back_mut() {
            Some(Entry::Gap(so_far)) if unsent => {
                *so_far = so_far.zip(count).map(|(a, b)| a.saturating_add(b));
            }
            _ => self.append(Entry::Gap(count)),
        }
    }

    fn append(&mut self, entry: Entry) {
        self.bytes += entry.weight();
        self.entries.push_back(entry);
    }

    pub(crate) fn next_frame(&mut self) -> Option<Frame> {
        let entry = self.entries.get((self.sent - self.fates.settled()) as usize)?;
        self.sent += 1;
        self.ever_sent = self.ever_sent.max(self.sent);
        Some(match entry {
            Entry::Update(message) => {
                Frame::Reliable { number: self.sent, message: message.clone() }
            }
            &Entry::Gap(count) => Frame::Lost { number: self.sent, count },
        })
    }

    pub(crate) fn settle(&mut self, through: u64, fate: Fate) {
        let through = through.min(self.ever_sent);
        let done = self.entries.drain(..through.saturating_sub(self.fates.settled()) as usize);
        self.bytes -= done.map(|entry| entry.weight()).sum::<usize>();
        self.fates.settle(through, fate);
        self.sent = self.sent.max(through);
    }

    /// A new connection to the same session: whatever is unsettled goes again.
    pub(crate) fn rewind(&mut self) {
        self.sent = self.fates.settled();
    }

    /// The peer has forgotten the session, and so could not tell a repeat from a new update.
    /// Whatever it may have seen is given up; what was never sent still goes.
    pub(crate) fn abandon_sent(&mut self) {
        self.settle(self.ever_sent, Fate::Unknown);
    }
}

/// What a received update waits for before the peer is told its fate.
#[derive(Clone, Copy)]
pub(crate) enum Receipt {
    Known(Fate),
    /// It was passed on, under this number.
    Onward(u64),
}

/// The receiving side.
#[derive(Default)]
pub(crate) struct Receipts {
    last: u64,
    open: VecDeque<(u64, Receipt)>,
    fates: Fates,
    /// The last fate that was told on this connection.
    told: u64,
}

impl Receipts {
    pub(crate) fn is_full(&self) -> bool {
        self.open.len() >= MAX_OPEN
    }

    pub(crate) fn is_repeat(&self, number: u64) -> bool {
        number <= self.last
    }

    pub(crate) fn take(&mut self, number: u64, receipt: Receipt) {
        self.last = number;
        match receipt {
            Receipt::Known(fate) if self.open.is_empty() => self.fates.settle(number, fate),
            _ => self.open.push_back((number, receipt)),
        }
    }

    /// Settles, in order, what `onward` knows of. Returns whether there was any.
    pub(crate) fn advance(&mut self, onward: &Fates) -> bool {
        let before = self.open.len();
        while let Some(&(number, receipt)) = self.open.front() {
            let fate = match receipt {
                Receipt::Known(fate) => Some(fate),
                Receipt::Onward(number) => onward.of(number),
            };
            let Some(fate) = fate else { break };
            self.fates.settle(number, fate);
            self.open.pop_front();
        }
        self.open.len() < before
    }

    pub(crate) fn next_frame(&mut self) -> Option<Frame> {
        let (run, fate) = self.fates.after(self.told).next()?;
        self.told = *run.end();
        Some(Frame::Settled { through: self.told, fate })
    }

    pub(crate) fn rewind(&mut self) {
        self.told = 0;
    }
}
