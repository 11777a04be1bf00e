//! Whether any host of a shared-memory cluster can be reached only over the network.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use gak::ChannelId;
use gak_channels::Address;
use parking_lot::Mutex;

use crate::shm::Shm;

const MAX_STRANGERS: usize = 1024;
const SILENCE_LIMIT: Duration = Duration::from_secs(30);
/// For this long a new host repeats all its control traffic on the network, for strangers to hear.
const GREETING: Duration = Duration::from_secs(1);
/// After that, this often, in case that greeting was lost.
const ECHO_INTERVAL: Duration = Duration::from_secs(1);

/// While there are none, sending on a channel takes no system call.
pub(super) struct Strangers {
    /// Whether this host or any neighbour knows of one. Not every host talks to every other.
    exist: AtomicBool,
    /// When each was last heard from or sent to.
    seen: Mutex<HashMap<Address, Instant>>,
    opened: Instant,
    echoed: Mutex<Instant>,
}

impl Strangers {
    pub(super) fn new() -> Self {
        let opened = Instant::now();
        Self { exist: false.into(), seen: Mutex::default(), opened, echoed: opened.into() }
    }

    pub(super) fn note(&self, host: &Address) {
        let mut seen = self.seen.lock();
        if seen.len() < MAX_STRANGERS {
            seen.insert(*host, Instant::now());
        }
        self.exist.store(true, Relaxed);
    }

    pub(super) fn forget(&self, host: &Address) {
        self.seen.lock().remove(host);
    }

    /// Drops those that have gone quiet or become neighbours, and compares notes with neighbours.
    pub(super) fn review(&self, shm: &Shm) {
        let (mut seen, outbox) = (self.seen.lock(), shm.outbox());
        seen.retain(|host, when| !outbox.reaches(host) && when.elapsed() < SILENCE_LIMIT);
        self.exist.store(outbox.share_alert(!seen.is_empty()), Relaxed);
    }

    /// Whether what is sent on `channel` now must also go on the network.
    #[inline]
    pub(super) fn may_hear(&self, channel: ChannelId) -> bool {
        self.exist.load(Relaxed) || (channel == ChannelId::CONTROL && self.echo_is_due())
    }

    fn echo_is_due(&self) -> bool {
        let (now, mut echoed) = (Instant::now(), self.echoed.lock());
        let due = now - self.opened < GREETING || now - *echoed > ECHO_INTERVAL;
        if due {
            *echoed = now;
        }
        due
    }
}
