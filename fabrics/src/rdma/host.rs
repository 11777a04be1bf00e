//! Another host, and the messages that wait for it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::wire::{Header, Notice};
use super::{Endpoint, Peer};

const MAX_BACKLOG_BYTES: usize = 4 << 20;
const MAX_BACKLOG_MESSAGES: usize = 1 << 14;
/// How long a host may take nothing before what waits for it is dropped. A provider can go on
/// saying "try again" about a dead peer for ever.
const DEADLINE: Duration = Duration::from_secs(5);
/// How often a stalled host is tried, since each try may start a new connection.
pub(super) const RETRY_INTERVAL: Duration = Duration::from_millis(1);

pub(super) struct Host {
    /// Its latest notice. Until there is one, messages wait while it is asked for.
    pub(super) notice: Option<Notice>,
    pub(super) peer: Option<Peer>,
    pub(super) heard: Instant,
    backlog: VecDeque<(Header, Box<[u8]>)>,
    backlog_bytes: usize,
    /// When the backlog began, or last moved.
    moved: Instant,
    tried: Instant,
}

impl Host {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        let backlog = VecDeque::new();
        Self {
            notice: None,
            peer: None,
            heard: now,
            backlog,
            backlog_bytes: 0,
            moved: now,
            tried: now,
        }
    }

    pub(super) fn is_stalled(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// Sends a message or keeps it for later. Returns false if it could do neither.
    pub(super) fn send(
        &mut self,
        endpoint: &mut impl Endpoint,
        header: Header,
        body: &[u8],
    ) -> bool {
        if self.backlog.is_empty() {
            if self.peer.is_some_and(|peer| endpoint.send(peer, header, body)) {
                return true;
            }
            self.moved = Instant::now();
        }
        let room =
            self.backlog_bytes < MAX_BACKLOG_BYTES && self.backlog.len() < MAX_BACKLOG_MESSAGES;
        if room {
            self.backlog.push_back((header, body.into()));
            self.backlog_bytes += body.len();
        }
        room
    }

    /// Sends what it can of the backlog.
    pub(super) fn retry(&mut self, endpoint: &mut impl Endpoint, now: Instant) {
        let Some(peer) = self.peer else { return };
        if now - self.moved > RETRY_INTERVAL && now - self.tried < RETRY_INTERVAL {
            return;
        }
        self.tried = now;
        while let Some((header, body)) = self.backlog.front() {
            if !endpoint.send(peer, *header, body) {
                break;
            }
            self.backlog_bytes -= body.len();
            self.backlog.pop_front();
            self.moved = now;
        }
    }

    pub(super) fn is_overdue(&self, now: Instant) -> bool {
        self.is_stalled() && now - self.moved > DEADLINE
    }

    /// Drops the backlog, and returns how many datagrams it held.
    pub(super) fn give_up(&mut self) -> u64 {
        self.backlog_bytes = 0;
        let backlog = std::mem::take(&mut self.backlog);
        backlog.iter().map(|(header, body)| super::wire::count(*header, body)).sum()
    }
}
