//! Counts of dropped datagrams that do not flood the log.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// The datagrams dropped for one reason.
pub(crate) struct Tally {
    reason: &'static str,
    count: AtomicU64,
    warned: Mutex<Option<Instant>>,
}

impl Tally {
    pub(crate) const fn new(reason: &'static str) -> Self {
        Self { reason, count: AtomicU64::new(0), warned: Mutex::new(None) }
    }

    pub(crate) fn add(&self, datagrams: usize) {
        self.count.fetch_add(datagrams as u64, Relaxed);
    }

    /// Counts, and logs `why` unless this reason was logged a short while ago.
    #[cold]
    pub(crate) fn warn(&self, datagrams: usize, why: impl Display) {
        self.add(datagrams);
        let mut warned = self.warned.lock();
        if warned.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            *warned = Some(Instant::now());
            let (reason, total) = self.read();
            tracing::warn!(reason, total, "dropping datagrams: {why}");
        }
    }

    pub(crate) fn read(&self) -> (&'static str, u64) {
        (self.reason, self.count.load(Relaxed))
    }
}
