//! The traits that every fabric implements.

use std::hash::{Hash, Hasher};
use std::time::Duration;
use std::{fmt, io};

use gak::{ChannelId, Costs, Limits};

/// A network that moves datagrams. It may lose, repeat or reorder them, but never alters one.
///
/// One thread at a time sends, joins and leaves, and one at a time receives. The two may be
/// different threads, at once; neither may hold the other up by waiting.
pub trait Fabric: Send + Sync {
    /// Where other hosts reach this one by unicast.
    fn address(&self) -> Address;

    /// Hosts to greet by unicast, for networks where the control channel does not reach them.
    fn seeds(&self) -> Vec<Address> {
        Vec::new()
    }

    /// What sending, receiving and joining cost.
    fn costs(&self) -> Costs;

    /// The bounds on channels.
    fn limits(&self) -> Limits;

    /// The longest datagram, in bytes: at least 512 and at most [`Transmit::MAX_BYTES`].
    fn max_datagram(&self) -> usize;

    /// How many bytes can wait for [`receive`](Self::receive) before any is lost.
    fn receive_buffer(&self) -> usize;

    /// Starts receiving a channel. Traffic may take some milliseconds to arrive.
    fn join(&self, channel: ChannelId) -> Result<Box<dyn Channel>, FabricError>;

    /// Sends a prefix of `batch` without blocking, and returns its length.
    ///
    /// It stops short only when this host's own send queue is full. What cannot go for any other
    /// reason, such as a slow or dead peer, is dropped and counted in [`drops`](Self::drops).
    /// Sending on a channel needs no membership.
    fn send(&self, batch: &[Transmit<'_>]) -> usize;

    /// Hands a bounded batch of datagrams to `sink`, and returns how many calls that took.
    ///
    /// With nothing to hand over, it first waits up to `timeout`, or for [`wake`](Self::wake).
    /// It may return early. A host's own datagrams may come back on channels that it has joined.
    /// The sink may call every other method.
    fn receive(&self, timeout: Duration, sink: &mut dyn FnMut(Received<'_>)) -> usize;

    /// Ends the wait of the current call of [`receive`](Self::receive), or else of the next.
    fn wake(&self);

    /// Datagrams lost inside the fabric so far, by a `snake_case` reason, zeros included.
    fn drops(&self) -> Vec<(&'static str, u64)>;

    /// Frees whatever is held for a host that has left.
    fn forget(&self, _host: &Address) {}
}

/// Membership of one channel. Dropping it leaves; what has already arrived is still received.
pub trait Channel: Send {
    /// Which channel this is.
    fn id(&self) -> ChannelId;

    /// Tells the network of this membership again, in case it has forgotten.
    fn renew(&mut self) -> Result<(), FabricError> {
        Ok(())
    }
}

/// Where datagrams go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination<'a> {
    /// To every member.
    Channel(ChannelId),
    /// To one host. The address came over the network, so it may be nonsense.
    Host(&'a Address),
}

/// Datagrams for one destination, end to end, as segmentation offload takes them.
#[derive(Clone, Copy, Debug)]
pub struct Transmit<'a> {
    /// Where they go.
    pub to: Destination<'a>,
    /// The datagrams.
    pub bytes: &'a [u8],
    /// The length of each, never zero. The last may be shorter.
    pub segment: usize,
}

impl<'a> Transmit<'a> {
    /// The most bytes in one transmit: what fits one UDP send, with room for a wrapper's own.
    pub const MAX_BYTES: usize = 62 * 1024;
    /// The most datagrams in one transmit: the kernel's `UDP_MAX_SEGMENTS` before Linux 6.9.
    pub const MAX_SEGMENTS: usize = 64;

    /// A single datagram.
    pub fn one(to: Destination<'a>, bytes: &'a [u8]) -> Self {
        Self { to, bytes, segment: bytes.len().max(1) }
    }

    /// The datagrams, one by one.
    pub fn datagrams(&self) -> std::slice::Chunks<'a, u8> {
        self.bytes.chunks(self.segment)
    }
}

/// Datagrams from one source, end to end, as receive offload delivers them.
#[derive(Clone, Copy, Debug)]
pub struct Received<'a> {
    /// The datagrams. Empty for one empty datagram.
    pub bytes: &'a [u8],
    /// The length of each, never zero. The last may be shorter.
    pub segment: usize,
}

impl<'a> Received<'a> {
    /// A single datagram.
    pub fn one(bytes: &'a [u8]) -> Self {
        Self { bytes, segment: bytes.len().max(1) }
    }

    /// The datagrams, one by one.
    #[inline]
    pub fn datagrams(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.bytes.chunks(self.segment).chain(self.bytes.is_empty().then_some(self.bytes))
    }
}

/// A host's unicast address, in a form that only its fabric reads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Address {
    len: u8,
    bytes: [u8; Self::MAX_LEN],
}

impl Address {
    /// The longest address, in bytes.
    pub const MAX_LEN: usize = 63;

    /// Wraps `bytes`, unless there are too many.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        let mut address = Self { len: bytes.len().try_into().ok()?, bytes: [0; Self::MAX_LEN] };
        address.bytes.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(address)
    }

    /// The bytes that were wrapped.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

/// Skips the padding, since fabrics look an address up for every send.
impl Hash for Address {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(self.as_bytes());
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_bytes().iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// Why a fabric could not open, or could not join a channel.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FabricError {
    /// A setting is wrong. The text names it, and says what would be right.
    #[error("{0}")]
    Setting(String),
    /// This build or this machine lacks something. The text says what to install or do.
    #[error("{0}")]
    Unavailable(String),
    /// The operating system refused.
    #[error("cannot {action}: {cause}")]
    Io {
        /// What was tried, with its values, such as `bind 127.0.0.1:7400`.
        action: String,
        /// The refusal.
        cause: io::Error,
    },
}
