//! What this host knows of one run of another.

use foldhash::HashMap;
use gak::ChannelId;
use gak_channels::Address;

use super::frame::{Header, SessionKey};
use super::window::Window;

/// No frame is accepted that is this much older than the newest from its sender.
pub(super) const HORIZON_US: u64 = 10_000_000;
/// A proven session is forgotten after this much silence. It exceeds the horizon, so nothing that
/// was accepted before can be accepted once the session is proven again.
const IDLE_US: u64 = 60_000_000;
/// How long a sender has to answer.
const PROOF_US: u64 = 5_000_000;
const FIRST_RETRY_US: u64 = 10_000;
const LAST_RETRY_US: u64 = 250_000;

pub(super) struct Session {
    pub(super) key: SessionKey,
    pub(super) address: Address,
    /// On our clock, like the next.
    pub(super) first_heard_us: u64,
    last_heard_us: u64,
    /// The stamp of the oldest frame to accept. Stamps are on the sender's clock.
    floor_us: u64,
    /// By sequence, each with the newest stamp that it has admitted.
    windows: HashMap<Option<ChannelId>, (Window, u64)>,
    /// Until the sender has answered a challenge.
    pub(super) probation: Option<Probation>,
}

#[derive(Default)]
pub(super) struct Probation {
    pub(super) next_challenge_us: u64,
    /// Datagrams that wait for the answer, with their stamps.
    pub(super) held: Vec<(u64, Vec<u8>)>,
    pub(super) held_bytes: usize,
}

impl Session {
    pub(super) fn new(key: SessionKey, address: Address, now_us: u64) -> Self {
        Self {
            key,
            address,
            first_heard_us: now_us,
            last_heard_us: now_us,
            floor_us: 0,
            windows: HashMap::default(),
            probation: Some(Probation::default()),
        }
    }

    /// Whether an authentic frame is recent, and seen for the first time.
    #[inline]
    pub(super) fn admit(&mut self, header: &Header<'_>, now_us: u64) -> bool {
        if !self.is_recent(header.stamp_us) {
            return false;
        }
        let (window, newest_us) = self.windows.entry(header.lane.sequence()).or_default();
        if !window.admit(header.counter) {
            return false;
        }
        *newest_us = header.stamp_us.max(*newest_us);
        self.floor_us = self.floor_us.max(header.stamp_us.saturating_sub(HORIZON_US));
        self.last_heard_us = now_us;
        true
    }

    #[inline]
    pub(super) fn is_recent(&self, stamp_us: u64) -> bool {
        stamp_us >= self.floor_us
    }

    /// Whether to send a challenge now. They back off as the wait grows.
    pub(super) fn take_challenge(&mut self, now_us: u64) -> bool {
        let waited_us = now_us.saturating_sub(self.first_heard_us);
        let due = self.probation.as_mut().filter(|wait| wait.next_challenge_us <= now_us);
        due.map(|wait| {
            wait.next_challenge_us = now_us + waited_us.clamp(FIRST_RETRY_US, LAST_RETRY_US)
        })
        .is_some()
    }

    /// Takes an answer, and from then on refuses whatever was sealed before this host opened.
    ///
    /// The two clocks are unrelated, but the answer gives two stamps that are surely later than our
    /// opening: its own, less our age when we asked, and that at which the sender first heard us.
    pub(super) fn prove(
        &mut self,
        asked_us: u64,
        stamp_us: u64,
        heard_us: u64,
    ) -> Option<Probation> {
        // An answer to an earlier probation says nothing of the present.
        let probation = self.probation.take_if(|_| asked_us >= self.first_heard_us)?;
        self.floor_us = self.floor_us.max(stamp_us.saturating_sub(asked_us).min(heard_us));
        Some(probation)
    }

    pub(super) fn has_expired(&self, now_us: u64) -> bool {
        match self.probation {
            Some(_) => now_us > self.first_heard_us + PROOF_US,
            None => now_us > self.last_heard_us + IDLE_US,
        }
    }

    /// Drops the windows whose every frame is now below the floor.
    pub(super) fn prune(&mut self) {
        self.windows.retain(|_, (_, newest_us)| *newest_us >= self.floor_us);
    }
}
