//! The receive path: one system call to wait, and one to read each socket that is ready.

use std::sync::Arc;
use std::time::Duration;

use gak_channels::Received;

use super::sockets::{Sockets, UNICAST};
use super::sys::{Inbox, Poller, Source};

/// About how much to read at once, so that it is still in the cache when the sink gets to it.
const BATCH_BYTES: usize = 256 << 10;
/// So many empty polls in a row show that the caller is spinning.
const SPINNING_AFTER: u32 = 2;
/// How often a spinning caller tries the hot socket for each look at all the others.
const HOT_READS: usize = 6;

/// Takes a packet's source, whether it came by a group, and the packet.
pub(super) trait Sink: FnMut(&Source, bool, Received<'_>) {}

impl<F: FnMut(&Source, bool, Received<'_>)> Sink for F {}

pub(super) struct Receiver {
    sockets: Arc<Sockets>,
    inbox: Inbox,
    /// How many packets the next read asks for.
    packets: usize,
    /// The socket that last had a packet.
    hot: usize,
    /// How many calls in a row have not waited and have found nothing.
    idle_polls: u32,
}

impl Receiver {
    pub(super) fn new(sockets: Arc<Sockets>) -> Self {
        let packets = BATCH_BYTES / Inbox::SLOT_BYTES;
        Self { sockets, inbox: Inbox::new(), packets, hot: UNICAST, idle_polls: 0 }
    }

    pub(super) fn receive(&mut self, timeout: Duration, mut sink: impl Sink) -> usize {
        // A caller that spins wants the next packet soonest, and epoll would add a microsecond.
        let spins = timeout.is_zero() && self.idle_polls >= SPINNING_AFTER;
        if spins && (0..HOT_READS).any(|_| self.read(self.hot, 1, &mut sink).0 > 0) {
            self.idle_polls = 0;
            return 1;
        }
        let mut ready = [0; Poller::MAX_READY];
        let count = self.sockets.poller().wait(timeout, &mut ready);
        let mut total = 0;
        for &token in &ready[..count] {
            let (packets, bytes) = self.read(token, self.packets, &mut sink);
            if let Some(fitting) = (BATCH_BYTES * packets).checked_div(bytes) {
                self.packets = fitting.min(2 * self.packets).min(Inbox::SLOTS);
                self.hot = token;
            }
            total += packets;
        }
        let idle = timeout.is_zero() && total == 0;
        self.idle_polls = if idle { self.idle_polls.saturating_add(1) } else { 0 };
        total
    }

    /// Returns how many packets and bytes it read.
    #[inline]
    fn read(&mut self, token: usize, most: usize, sink: &mut impl Sink) -> (usize, usize) {
        let Some(socket) = self.sockets.get(token) else { return (0, 0) };
        let (mut packets, mut bytes) = (0, 0);
        for (source, received) in self.inbox.read(socket, most) {
            packets += 1;
            bytes += received.bytes.len();
            sink(source, token != UNICAST, received);
        }
        (packets, bytes)
    }
}
