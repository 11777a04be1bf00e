//! What the two ends of a reliable stream tell each other.

/// A publisher's account of what it has addressed to one subscriber. It asks for an [`Ack`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// Records up to this one are no longer kept: acknowledged, or given up.
    pub floor: u64,
    /// The updates addressed to the subscriber up to the floor, from which it learns what it lost.
    pub updates: u64,
    /// The last record sent, which shows a loss that no later record would.
    pub last: u64,
}

/// A subscriber's account of what it has from one publisher.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ack {
    /// Every record up to this one has been delivered.
    pub through: u64,
    /// The bytes that may be in flight. Zero while the application has no room.
    pub window: u32,
    /// Ranges to send again, each from after the first number up to the second, ascending.
    pub missing: Vec<(u64, u64)>,
}

impl Ack {
    /// The most ranges in one, which keeps it inside the smallest datagram.
    pub const MAX_MISSING: usize = 16;
}
