//! The receive path: one system call to wait, and one to read each socket that is ready.

use std::sync::Arc;
use std::time::Duration;

use gak_channels::Received;

use super::sockets::{Sockets, UNICAST};
use super::sys::{Inbox, Poller, Source};

/// About how much to read at once, so that it is still in the cache when the sink gets to it.
const BATCH_BYTES: usize = 256 << 10;

/// Takes a packet's source, whether it came by a group, and the packet.
pub(super) trait Sink: FnMut(&Source, bool, Received<'_>) {}

impl<F: FnMut(&Source, bool, Received<'_>)> Sink for F {}

pub(super) struct Receiver {
    sockets: Arc<Sockets>,
    inbox: Inbox,
    /// How many packets the next read asks for.
    packets: usize,
}

impl Receiver {
    pub(super) fn new(sockets: Arc<Sockets>) -> Self {
        Self { sockets, inbox: Inbox::new(), packets: BATCH_BYTES / Inbox::SLOT_BYTES }
    }

    pub(super) fn receive(&mut self, timeout: Duration, mut sink: impl Sink) -> usize {
        let mut ready = [0; Poller::MAX_READY];
        let count = self.sockets.poller().wait(timeout, &mut ready);
        ready[..count].iter().map(|token| self.read(*token, &mut sink)).sum()
    }

    #[inline]
    fn read(&mut self, token: usize, sink: &mut impl Sink) -> usize {
        let Some(socket) = self.sockets.get(token) else { return 0 };
        let (mut packets, mut bytes) = (0, 0);
        for (source, received) in self.inbox.read(socket, self.packets) {
            packets += 1;
            bytes += received.bytes.len();
            sink(source, token != UNICAST, received);
        }
        if let Some(fitting) = (BATCH_BYTES * packets).checked_div(bytes) {
            self.packets = fitting.min(2 * self.packets).min(Inbox::SLOTS);
        }
        packets
    }
}
