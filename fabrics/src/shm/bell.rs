//! How a host that sleeps is woken, and one that does not is left alone.
//!
//! `tests/loom.rs` compiles this file too.

use super::atomic::Ordering::{Relaxed, SeqCst};
use super::atomic::{AtomicU32, fence};

/// The futex word on which a host sleeps.
///
/// The sleeper arms it and then looks for work; a writer posts work and then looks at it. With a
/// full fence between the two steps on each side, at least one of them sees the other.
pub(super) struct Bell<'a>(pub(super) &'a AtomicU32);

impl Bell<'_> {
    pub(super) const ARMED: u32 = 1;

    pub(super) fn arm(&self) {
        self.0.store(Self::ARMED, Relaxed);
        fence(SeqCst);
    }

    pub(super) fn disarm(&self) {
        self.0.store(0, Relaxed);
    }

    /// Comes between posting work and [`Bell::ring`]. One call serves any number of bells.
    #[inline]
    pub(super) fn prepare() {
        fence(SeqCst);
    }

    /// Returns whether the caller must wake the futex. A host that is awake costs one load.
    #[inline]
    pub(super) fn ring(&self) -> bool {
        self.0.load(Relaxed) != 0 && self.0.swap(0, Relaxed) != 0
    }
}
