//! Finds out when a node has read everything that has reached it.
//!
//! The application never sees false hits, so it cannot tell by itself. Yet one still unread when
//! its tag is subscribed to would be delivered, and a backlog of them could overflow the buffer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use gak::{ChannelId, Costs, Limits};
use gak_channels::{Address, Channel, Fabric, FabricError, Received, Transmit};

/// A fabric that can be asked to say when it has run dry.
pub(super) struct Drain {
    fabric: Arc<dyn Fabric>,
    /// The mark to report once dry, or zero.
    asked: AtomicUsize,
    tell: Box<dyn Fn(usize) + Send + Sync>,
}

impl Drain {
    pub(super) fn new(
        fabric: Arc<dyn Fabric>,
        tell: impl Fn(usize) + Send + Sync + 'static,
    ) -> Self {
        Self { fabric, asked: AtomicUsize::new(0), tell: Box::new(tell) }
    }

    /// Has `mark` told, or a later one, once all that has arrived by now has been received.
    pub(super) fn ask(&self, mark: usize) {
        self.asked.store(mark, Ordering::SeqCst);
        self.fabric.wake();
    }
}

impl Fabric for Drain {
    fn receive(&self, timeout: Duration, sink: &mut dyn FnMut(Received<'_>)) -> usize {
        let mark = self.asked.load(Ordering::SeqCst);
        if mark == 0 {
            return self.fabric.receive(timeout, sink);
        }
        // The first call may return early, for the wake alone.
        let calls =
            (0..2).map(|_| self.fabric.receive(Duration::ZERO, sink)).find(|calls| *calls > 0);
        if calls.is_none() {
            let _ = self.asked.compare_exchange(mark, 0, Ordering::SeqCst, Ordering::SeqCst);
            (self.tell)(mark);
        }
        calls.unwrap_or(0)
    }

    fn address(&self) -> Address {
        self.fabric.address()
    }

    fn seeds(&self) -> Vec<Address> {
        self.fabric.seeds()
    }

    fn costs(&self) -> Costs {
        self.fabric.costs()
    }

    fn limits(&self) -> Limits {
        self.fabric.limits()
    }

    fn max_datagram(&self) -> usize {
        self.fabric.max_datagram()
    }

    fn receive_buffer(&self) -> usize {
        self.fabric.receive_buffer()
    }

    fn join(&self, channel: ChannelId) -> Result<Box<dyn Channel>, FabricError> {
        self.fabric.join(channel)
    }

    fn send(&self, batch: &[Transmit<'_>]) -> usize {
        self.fabric.send(batch)
    }

    fn wake(&self) {
        self.fabric.wake();
    }

    fn drops(&self) -> Vec<(&'static str, u64)> {
        self.fabric.drops()
    }

    fn forget(&self, host: &Address) {
        self.fabric.forget(host);
    }
}
