//! UDP multicast, with unicast beside it.
//!
//! One socket sends everything and receives unicast. Further sockets, all on the cluster's group
//! port, hold the memberships. One epoll instance waits on them all.

mod footprint;
mod groups;
mod interface;
mod layout;
mod peers;
mod receive;
mod send;
mod sockets;
mod sys;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use gak::{ChannelId, Costs, Limits};
use gak_channels::{Address, Channel, Fabric, FabricError, Received, Transmit};
use parking_lot::Mutex;

pub use self::footprint::Footprint;
use self::groups::Groups;
use self::interface::Interface;
use self::layout::Layout;
use self::peers::Peers;
pub use self::peers::parse_peer;
use self::receive::Receiver;
use self::send::Sender;
use self::sockets::Sockets;
use crate::FabricOptions;

const COSTS: Costs = Costs {
    send_packet_ns: 2500.0,
    receive_packet_ns: 2500.0,
    send_update_ns: 25.0,
    receive_update_ns: 25.0,
    join_ns: 20_000.0,
};

/// One host's sockets.
pub(crate) struct Multicast {
    limits: Limits,
    max_datagram: usize,
    peers: Peers,
    sockets: Arc<Sockets>,
    groups: Arc<Groups>,
    sender: Sender,
    receiver: Mutex<Receiver>,
}

impl Multicast {
    pub(crate) fn open(options: &FabricOptions) -> Result<Self, FabricError> {
        let interface = Interface::find(options.interface.as_deref(), options.ipv6)?;
        if options.multicast && interface.ip.is_ipv6() && interface.ip.is_loopback() {
            return Err(setting(
                "Linux has no IPv6 multicast on loopback; set `interface`, \
                 or set `multicast = false` and list `peers`",
            ));
        }
        let layout = Layout::new(options, &interface)?;
        let peers = Peers::resolve(&options.peers, &interface, layout.unicast_ports())?;
        let sockets = Arc::new(Sockets::open(options, &interface, &layout)?);
        let max_datagram = interface.max_datagram(options.mtu)?;
        let groups = Arc::new(Groups::new(sockets.clone(), layout));
        tracing::info!(
            interface = interface.name,
            address = %sockets.address(),
            group = layout.group(ChannelId::CONTROL).map(tracing::field::display),
            max_datagram,
            offload = sockets.offload(),
            "opened the UDP fabric",
        );
        let mut limits = Limits::new(options.channels);
        limits.point_to_point = !options.multicast;
        let sender = Sender::new(sockets.clone(), groups.clone(), layout);
        let receiver = Mutex::new(Receiver::new(sockets.clone()));
        Ok(Self { limits, max_datagram, peers, sockets, groups, sender, receiver })
    }

    /// Each data channel's group, or nothing if the network has no multicast.
    #[cfg(feature = "rdma")]
    pub(crate) fn data_groups(&self) -> Vec<std::net::IpAddr> {
        let groups =
            (0..self.limits.channels).filter_map(|n| self.groups.layout.group(ChannelId(n)));
        groups.map(|group| group.ip()).collect()
    }

    #[cfg(feature = "rdma")]
    pub(crate) fn ip(&self) -> std::net::IpAddr {
        self.sockets.address().ip()
    }

    /// Like [`Fabric::receive`], with each packet's sender and whether it came by a group.
    pub(crate) fn receive_from(
        &self,
        timeout: Duration,
        sink: &mut dyn FnMut(Option<Address>, bool, Received<'_>),
    ) -> usize {
        let mut receiver = self.receiver.lock();
        receiver
            .receive(timeout, |from, by_group, received| sink(from.address(), by_group, received))
    }
}

impl Fabric for Multicast {
    fn address(&self) -> Address {
        layout::encode(self.sockets.address())
    }

    fn seeds(&self) -> Vec<Address> {
        let own = self.address();
        self.peers.addresses().into_iter().map(layout::encode).filter(|peer| *peer != own).collect()
    }

    fn costs(&self) -> Costs {
        COSTS
    }

    fn limits(&self) -> Limits {
        self.limits
    }

    fn max_datagram(&self) -> usize {
        self.max_datagram
    }

    fn receive_buffer(&self) -> usize {
        self.sockets.receive_buffer()
    }

    fn join(&self, channel: ChannelId) -> Result<Box<dyn Channel>, FabricError> {
        Ok(Box::new(self.groups.join(channel)?))
    }

    fn send(&self, batch: &[Transmit<'_>]) -> usize {
        self.sender.send(batch)
    }

    fn receive(&self, timeout: Duration, sink: &mut dyn FnMut(Received<'_>)) -> usize {
        self.receiver.lock().receive(timeout, |_, _, received| sink(received))
    }

    fn wake(&self) {
        self.sockets.poller().wake();
    }

    fn drops(&self) -> Vec<(&'static str, u64)> {
        let mut drops = self.sender.drops();
        drops.push(("socket_buffer_full", self.sockets.overflows()));
        drops
    }
}

#[cfg(fuzzing)]
pub(crate) fn fuzz(bytes: &[u8]) {
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

    let Some(address) = Address::new(bytes) else { return };
    for ip in [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 1).into()]
    {
        let interface = Interface { name: String::new(), index: 1, ip };
        let layout = Layout::new(&FabricOptions::default(), &interface).expect("sound defaults");
        assert!(layout.decode(&address).is_none_or(|read| layout::encode(read) == address));
    }
}

fn setting(text: impl Into<String>) -> FabricError {
    FabricError::Setting(text.into())
}

/// For `map_err`: says what the operating system refused to do.
fn cannot(action: impl std::fmt::Display) -> impl FnOnce(io::Error) -> FabricError {
    move |cause| FabricError::Io { action: action.to_string(), cause }
}
