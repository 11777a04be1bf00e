//! Why something was thrown away.

macro_rules! reasons {
    ($($(#[$doc:meta])+ $variant:ident $name:literal,)+) => {
        /// Why the protocol dropped a packet or an update.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum DropReason {
            $($(#[$doc])+ $variant,)+
        }

        const NAMES: &[&str] = &[$($name),+];
    };
}

reasons! {
    /// A packet that is no frame, or a frame that breaks the format.
    Malformed "malformed",
    /// A frame of another format version.
    Version "version",
    /// A frame of another cluster.
    ForeignCluster "foreign_cluster",
    /// A frame from a host whose settings do not fit.
    Misfit "misfit",
    /// A frame for an earlier host at this address.
    Misaddressed "misaddressed",
    /// A frame from one host more than a node keeps track of.
    TooManyHosts "too_many_hosts",
    /// A frame that the network repeated.
    Duplicate "duplicate",
    /// A frame or an update too far out of order to tell from a duplicate.
    Late "late",
    /// A packet that never arrived.
    Lost "lost",
    /// A best-effort update that found the application too far behind.
    InboxFull "inbox_full",
    /// A large update of which a part never arrived.
    Incomplete "incomplete",
    /// A reliable update that came early and found no room to wait in. It will be sent again.
    ReorderFull "reorder_full",
    /// A reliable update withheld from a subscriber that fell too far behind.
    CutLoose "cut_loose",
    /// A control packet that found the send queue full.
    SendQueueFull "send_queue_full",
    /// An event that the application did not collect.
    EventsFull "events_full",
}

/// Drops, counted by reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Drops([u64; NAMES.len()]);

impl Drops {
    /// Counts `count` more.
    #[inline]
    pub fn add(&mut self, reason: DropReason, count: u64) {
        self.0[reason as usize] = self.get(reason).saturating_add(count);
    }

    /// The count for one reason.
    #[inline]
    pub fn get(&self, reason: DropReason) -> u64 {
        self.0[reason as usize]
    }

    /// The sum of two sets of counts.
    pub fn plus(self, other: Self) -> Self {
        Self(std::array::from_fn(|reason| self.0[reason].saturating_add(other.0[reason])))
    }

    /// Each reason's name and count, zeros included.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        NAMES.iter().copied().zip(self.0)
    }
}
