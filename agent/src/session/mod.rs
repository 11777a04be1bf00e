//! One side of a session, without I/O: updates and frames go in, and bytes come out.
//!
//! A session outlives its connections. Reliable updates and their numbers belong to the session;
//! whatever is best effort, the picture included, belongs to the connection and starts afresh
//! with the next. Clients, agents and linked agents all run this one type.

mod asking;
mod flow;
mod line;
mod pump;
mod reliable;
mod tailor;
#[cfg(test)]
mod tests;

use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gak_interest::retained::Change;
use tokio::sync::Notify;

use asking::Asking;
pub(crate) use flow::Bucket;
use line::Line;
pub(crate) use pump::{End, Step, call, pump};
pub use reliable::Fate;
pub(crate) use reliable::{Fates, Receipt};
use reliable::{Log, Receipts};

use crate::wire::{Frame, Message};
use crate::{Entity, View};

const HEARTBEAT: Duration = Duration::from_millis(500);
/// Under a budget, a plain update is dropped rather than sent this late.
const SHELF_LIFE: Duration = Duration::from_millis(750);
/// IP, UDP and QUIC headers, for each packet's worth of frames.
const PACKET_OVERHEAD_BYTES: usize = 64;
const PACKET_BYTES: usize = 1200;

/// What a session has sent, received and spared its peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Connections that the session has had.
    pub connections: u64,
    /// Updates sent, repeats included.
    pub updates_sent: u64,
    /// Updates received, repeats included.
    pub updates_received: u64,
    /// Bytes of frames sent, without the transport's headers.
    pub bytes_sent: u64,
    /// Bytes of frames received, without the transport's headers.
    pub bytes_received: u64,
    /// Entity updates that the filter kept back.
    pub filtered: u64,
    /// Entity updates that a later one replaced, or that the peer could predict.
    pub thinned: u64,
    /// Plain best-effort updates dropped, because the link was slow or down.
    pub dropped: u64,
    /// Reliable updates dropped, because the peer was too far behind. It is told.
    pub lost: u64,
    /// Updates from the peer that were outside its rights or the limits.
    pub refused: u64,
}

#[derive(Default)]
pub(crate) struct Session {
    pub(crate) asking: Asking,
    pub(crate) log: Log,
    pub(crate) receipts: Receipts,
    pub(crate) counts: Counts,
    /// Stops acknowledging, which closes the peer's window.
    pub(crate) is_congested: bool,
    /// How the peer wants things sent.
    view: View,
    line: Option<Line>,
}

/// Names one of a session's connections, so that an old one cannot speak for a newer.
#[derive(Clone)]
pub(crate) struct Attachment(Arc<Notify>);

/// A place in one connection's plain queue.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    connection: u64,
    updates: u64,
}

impl Session {
    /// Starts on a new connection, which takes over from any other.
    pub(crate) fn attach(&mut self, round_trip: Duration, now: Instant) -> Attachment {
        self.detach();
        self.asking.rewind();
        self.log.rewind();
        self.receipts.rewind();
        self.counts.connections += 1;
        let attachment = Attachment(Arc::default());
        self.line = Some(Line::new(attachment.clone(), round_trip, budget(&self.view, now), now));
        attachment
    }

    pub(crate) fn detach(&mut self) {
        if let Some(line) = self.line.take() {
            self.counts.dropped += (line.plain.messages.len() + line.urgent.messages.len()) as u64;
            line.wake();
        }
    }

    /// The peer has forgotten this session, so nothing that was sent may be sent again.
    pub(crate) fn restart(&mut self) {
        self.log.abandon_sent();
        self.receipts = Receipts::default();
    }

    pub(crate) fn is_attached(&self) -> bool {
        self.line.is_some()
    }

    pub(crate) fn is_on(&self, attachment: &Attachment) -> bool {
        self.line.as_ref().is_some_and(|line| Arc::ptr_eq(&line.attachment.0, &attachment.0))
    }

    /// Has the writer look for something to send.
    pub(crate) fn wake(&self) {
        self.line.iter().for_each(Line::wake);
    }

    pub(crate) fn view(&self) -> &View {
        &self.view
    }

    pub(crate) fn set_view(&mut self, view: View, now: Instant) {
        if let Some(line) = self.line.as_mut().filter(|_| view.budget != self.view.budget) {
            line.budget = budget(&view, now);
        }
        self.view = view;
    }

    /// Sends a control frame ahead of any update, in place of an unsent one of its kind.
    pub(crate) fn notify(&mut self, frame: Frame) {
        if let Some(line) = &mut self.line {
            line.notify(frame);
        }
    }

    /// Lists the entities in view. It is written at once, to keep its place among their updates.
    pub(crate) fn send_census(&mut self) {
        if let Some(line) = &mut self.line {
            let census = Frame::Census(line.tailor.entities().collect());
            line.window.on_sent(census.encode(&mut line.out));
            line.wake();
        }
    }

    /// Returns the update's number. The caller minds [`Log::is_full`].
    pub(crate) fn send_reliable(&mut self, message: Message, now: Instant) -> u64 {
        let number = self.log.push(message);
        self.release(now);
        number
    }

    /// Sends best effort, pushing out the oldest if there is no room.
    pub(crate) fn send_plain(&mut self, message: Message, now: Instant) {
        let Some(line) = &mut self.line else { return self.counts.dropped += 1 };
        if self.view.is_urgent(message.tag, None) && !line.urgent.is_full() {
            line.urgent.push(message, now);
        } else {
            while line.plain.is_full() && line.plain.pop().is_some() {
                self.counts.dropped += 1;
            }
            line.plain.push(message, now);
        }
        self.release(now);
    }

    /// Offers an entity's state, for the view to judge.
    pub(crate) fn show(&mut self, state: &Entity, now: Instant) {
        let Some(line) = &mut self.line else { return };
        if !self.view.filter.passes(state.header()) {
            self.counts.filtered += 1;
            line.tailor.hide(state.id(), Change::Left, now);
        } else if !self.view.is_urgent(state.tag(), Some(state.header())) || line.urgent.is_full() {
            self.counts.thinned += line.tailor.offer(state, &self.view, now);
        } else if !line.tailor.has_shown(state) {
            line.tailor.bypassed(state, now);
            line.urgent.push(state.message().clone(), now);
        }
        self.release(now);
    }

    /// Takes an entity out of the peer's picture, and tells it so unless `change` is `None`.
    pub(crate) fn hide(&mut self, entity: u64, change: Option<Change>, now: Instant) {
        let Some(line) = &mut self.line else { return };
        match change {
            Some(change) => line.tailor.hide(entity, change, now),
            None => line.tailor.forget(entity),
        }
        self.release(now);
    }

    pub(crate) fn is_plain_full(&self) -> bool {
        self.line.as_ref().is_some_and(|line| line.plain.is_full())
    }

    /// Asks the peer to say when it has the plain updates queued so far.
    pub(crate) fn poll(&mut self) -> Mark {
        let updates = self.line.as_mut().map_or(0, |line| {
            line.polls.wanted = line.plain.popped + line.plain.messages.len() as u64;
            line.wake();
            line.polls.wanted
        });
        Mark { connection: self.counts.connections, updates }
    }

    /// Whether the peer has those updates, or they went with their connection.
    pub(crate) fn has_delivered(&self, mark: Mark) -> bool {
        let line = self.line.as_ref().filter(|_| self.counts.connections == mark.connection);
        line.is_none_or(|line| line.polls.answered >= mark.updates)
    }

    /// Entities in view, and bytes waiting.
    pub(crate) fn load(&self) -> (usize, usize) {
        let line = self.line.as_ref();
        let queued = line.map_or(0, |line| line.plain.bytes + line.urgent.bytes + line.out.len());
        (line.map_or(0, |line| line.tailor.entities().len()), queued + self.log.bytes())
    }

    /// Accounts for a frame that the owner has dealt with, and acts on the session's own kinds.
    pub(crate) fn took(&mut self, frame: &Frame, size: usize, now: Instant) {
        let Some(line) = &mut self.line else { return };
        line.taken += size as u64;
        self.counts.bytes_received += size as u64;
        match *frame {
            Frame::Update(_) | Frame::Reliable { .. } => self.counts.updates_received += 1,
            Frame::Settled { through, fate } => self.log.settle(through, fate),
            // A peer cannot have taken what the writer has yet to write.
            Frame::Taken(total) => {
                line.window.on_taken(total.min(line.window.sent() - line.out.len() as u64), now);
            }
            Frame::Poll(updates) => line.notify(Frame::Polled(updates)),
            Frame::Polled(updates) => line.polls.answered = updates,
            _ => {}
        }
        let is_plain = matches!(frame, Frame::Update(_));
        if !is_plain || line.owes_taken() {
            line.wake();
        }
    }

    /// Moves what should be written into `out`, and says when to call again at the latest.
    pub(crate) fn transmit(&mut self, now: Instant, out: &mut Vec<u8>) -> Option<Instant> {
        let line = self.line.as_mut()?;
        let mut frames = self.asking.frames(now);
        frames.extend(std::iter::from_fn(|| self.receipts.next_frame()));
        if now >= line.heartbeat_at || (line.owes_taken() && !self.is_congested) {
            line.told_taken = if self.is_congested { line.told_taken } else { line.taken };
            line.heartbeat_at = now + HEARTBEAT;
            frames.push(Frame::Taken(line.told_taken));
        }
        // Notices go last, since one may be the goodbye.
        frames.append(&mut line.notices);
        frames.iter().for_each(|frame| _ = line.write(frame, now));

        let blocked_until = self.encode_updates(now);
        let line = self.line.as_mut()?;
        if (line.polls.sent + 1..=line.plain.popped).contains(&line.polls.wanted) {
            line.polls.sent = line.polls.wanted;
            line.write(&Frame::Poll(line.polls.sent), now);
        }
        mem::swap(out, &mut line.out);
        self.counts.bytes_sent += out.len() as u64;
        if let Some(budget) = &mut line.budget {
            budget.spend(out.len().div_ceil(PACKET_BYTES) * PACKET_OVERHEAD_BYTES, now);
        }
        let timers = [blocked_until, self.asking.due(now)].into_iter().flatten();
        line.wakes_at = timers.fold(line.heartbeat_at, Instant::min);
        Some(line.wakes_at)
    }

    /// Encodes what may go now, so that only a full link or the view ever thins the picture.
    fn release(&mut self, now: Instant) {
        let was_idle = self.line.as_ref().is_some_and(|line| line.out.is_empty());
        let next = self.encode_updates(now);
        let Some(line) = &mut self.line else { return };
        let sooner = next.filter(|&next| next < line.wakes_at);
        if (was_idle && !line.out.is_empty()) || sooner.is_some() {
            line.wakes_at = sooner.unwrap_or(line.wakes_at);
            line.wake();
        }
    }

    /// Returns when time alone will let more go.
    fn encode_updates(&mut self, now: Instant) -> Option<Instant> {
        let line = self.line.as_mut()?;
        while line.budget.is_some()
            && line.plain.messages.front().is_some_and(|(_, since)| now > *since + SHELF_LIFE)
        {
            line.plain.pop();
            self.counts.dropped += 1;
        }
        while line.window.is_open() {
            if let Some(until) = line.budget.as_ref().and_then(|budget| budget.empty_until(now)) {
                return Some(until);
            }
            let first = line.urgent.pop().map(Frame::Update).or_else(|| self.log.next_frame());
            match first {
                Some(frame) => _ = line.write(&frame, now),
                None if line.write_ordinary(now) => {}
                None => return line.tailor.next_release(),
            }
            self.counts.updates_sent += 1;
        }
        None
    }
}

fn budget(view: &View, now: Instant) -> Option<Bucket> {
    view.budget.map(|budget| Bucket::new(budget, Duration::from_millis(100), now))
}
