//! The part of a session that goes with its connection.

use std::collections::VecDeque;
use std::mem;
use std::time::{Duration, Instant};

use super::Attachment;
use super::flow::{Bucket, Window};
use super::tailor::Tailor;
use crate::wire::{Frame, Message};

/// Each of the two best-effort queues holds this much.
const QUEUE_BYTES: usize = 8 << 20;

/// What lasts only as long as a connection.
pub(super) struct Line {
    pub(super) attachment: Attachment,
    pub(super) out: Vec<u8>,
    /// At most one frame of each kind: the latest.
    pub(super) notices: Vec<Frame>,
    pub(super) urgent: Queue,
    pub(super) plain: Queue,
    pub(super) tailor: Tailor,
    /// Bytes of plain updates sent, less bytes of entity updates, while both were waiting.
    plain_lead: isize,
    pub(super) window: Window,
    pub(super) budget: Option<Bucket>,
    pub(super) polls: Polls,
    pub(super) taken: u64,
    pub(super) told_taken: u64,
    pub(super) heartbeat_at: Instant,
    /// When the writer will look again by itself.
    pub(super) wakes_at: Instant,
}

/// How far through the plain queue a flush has got, in updates.
#[derive(Default)]
pub(super) struct Polls {
    pub(super) wanted: u64,
    pub(super) sent: u64,
    pub(super) answered: u64,
}

#[derive(Default)]
pub(super) struct Queue {
    pub(super) messages: VecDeque<(Message, Instant)>,
    pub(super) bytes: usize,
    pub(super) popped: u64,
}

impl Queue {
    pub(super) fn is_full(&self) -> bool {
        self.bytes >= QUEUE_BYTES
    }

    pub(super) fn push(&mut self, message: Message, now: Instant) {
        self.bytes += message.weight();
        self.messages.push_back((message, now));
    }

    pub(super) fn pop(&mut self) -> Option<Message> {
        let (message, _) = self.messages.pop_front()?;
        self.bytes -= message.weight();
        self.popped += 1;
        Some(message)
    }
}

impl Line {
    pub(super) fn new(
        attachment: Attachment,
        round_trip: Duration,
        budget: Option<Bucket>,
        now: Instant,
    ) -> Self {
        Self {
            attachment,
            out: Vec::new(),
            notices: Vec::new(),
            urgent: Queue::default(),
            plain: Queue::default(),
            tailor: Tailor::default(),
            plain_lead: 0,
            window: Window::new(round_trip, now),
            budget,
            polls: Polls::default(),
            taken: 0,
            told_taken: 0,
            heartbeat_at: now,
            wakes_at: now,
        }
    }

    pub(super) fn wake(&self) {
        self.attachment.0.notify_one();
    }

    pub(super) fn notify(&mut self, frame: Frame) {
        self.notices.retain(|other| mem::discriminant(other) != mem::discriminant(&frame));
        self.notices.push(frame);
        self.wake();
    }

    pub(super) fn owes_taken(&self) -> bool {
        self.taken - self.told_taken >= Window::FLOOR_BYTES / 2
    }

    pub(super) fn write(&mut self, frame: &Frame, now: Instant) -> usize {
        let size = frame.encode(&mut self.out);
        self.window.on_sent(size);
        self.budget.iter_mut().for_each(|budget| budget.spend(size, now));
        size
    }

    /// Writes one plain or entity update. When both kinds wait, each gets half the bytes.
    pub(super) fn write_ordinary(&mut self, now: Instant) -> bool {
        let plain_waits = !self.plain.messages.is_empty();
        let entity = (!plain_waits || self.plain_lead > 0).then(|| self.tailor.pop(now)).flatten();
        if let Some(entity) = entity {
            let size = self.write(&Frame::Update(entity.message().clone()), now);
            self.plain_lead = if plain_waits { self.plain_lead - size as isize } else { 0 };
        } else if let Some(message) = self.plain.pop() {
            let size = self.write(&Frame::Update(message), now);
            self.plain_lead = self.plain_lead.min(0) + size as isize;
        } else {
            return false;
        }
        true
    }
}
