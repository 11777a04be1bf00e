//! What differs between libfabric and verbs.

use std::os::fd::RawFd;

use gak::{ChannelId, Costs};
use gak_channels::FabricError;

use super::Header;

/// What an endpoint is like. It never changes.
#[derive(Clone)]
pub(crate) struct Profile {
    /// Only endpoints of the same dialect can reach each other.
    pub(crate) dialect: String,
    /// What [`Endpoint::connect`] needs at the other end. At most 255 bytes.
    pub(crate) name: Vec<u8>,
    /// The longest message, header included.
    pub(crate) max_message: usize,
    pub(crate) receive_buffer: usize,
    /// Whether the network copies a channel's messages, so that the sender need not.
    pub(crate) multicast: bool,
    pub(crate) costs: Costs,
}

/// Another endpoint: an index into this one's table of routes.
#[derive(Clone, Copy)]
pub(crate) struct Peer(pub(crate) usize);

impl Peer {
    /// Puts `route` in the first free place.
    pub(crate) fn place<R>(routes: &mut Vec<Option<R>>, route: R) -> Self {
        let index = routes.iter().position(Option::is_none).unwrap_or(routes.len());
        routes.resize_with(routes.len().max(index + 1), || None);
        routes[index] = Some(route);
        Self(index)
    }
}

/// How to wait for an endpoint.
pub(crate) enum Wait {
    /// There may be work already.
    No,
    /// Until this descriptor, which lives as long as the endpoint, is readable.
    On(RawFd),
    /// It cannot signal, and has to be polled.
    Poll,
}

/// Moves messages between hosts. Only [`Endpoint::connect`] may wait for the network.
pub(crate) trait Endpoint: Send + 'static {
    fn profile(&self) -> &Profile;

    /// `name` came over the network, so it may be nonsense.
    fn connect(&mut self, name: &[u8]) -> Result<Peer, FabricError>;

    fn disconnect(&mut self, peer: Peer);

    /// Whether this host's own send queue has room for the longest transmit.
    fn has_room(&self) -> bool {
        true
    }

    /// Takes a copy of one message. Returns false if there is no room for this peer just now.
    fn send(&mut self, to: Peer, header: Header, body: &[u8]) -> bool;

    /// As `send`, to a channel. It and `set_joined` are called only if the profile has multicast.
    fn multicast(&mut self, _to: ChannelId, _header: Header, _body: &[u8]) -> bool {
        false
    }

    fn set_joined(&mut self, _channel: ChannelId, _joined: bool) -> Result<(), FabricError> {
        Ok(())
    }

    /// Starts the sends taken since the last call.
    fn flush(&mut self) {}

    /// Handles a bounded batch of completions, and hands over the messages among them.
    fn progress(&mut self, deliver: impl FnMut(&[u8]));

    /// Prepares to wait, after a call of `progress` that found nothing.
    fn arm(&mut self) -> Wait;

    /// Whether any send that was taken has yet to complete.
    fn is_sending(&self) -> bool;

    /// Operations that the device or the provider has failed so far.
    fn failures(&self) -> u64;
}
