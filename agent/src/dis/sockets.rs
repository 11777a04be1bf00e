//! The simulator's side of a gateway: unicast, broadcast or multicast UDP.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::Error;

/// Simulators send a whole frame's PDUs at once. The kernel caps this at `net.core.rmem_max`.
const RECEIVE_BUFFER_BYTES: usize = 16 << 20;
/// How long `receive` waits, and so how soon a gateway notices that it is to stop.
const RECEIVE_TIMEOUT: Duration = Duration::from_millis(100);

/// Where a gateway hears its simulator, and where it sends to it.
#[derive(Debug)]
pub struct Sockets {
    listener: UdpSocket,
    listen: SocketAddr,
    forward: SocketAddr,
    /// Where the gateway could hear itself, it sends from an address of its own, to tell its PDUs
    /// from the simulator's. Otherwise it replies from `listener`, as a connected simulator needs.
    sender: Option<(UdpSocket, SocketAddr)>,
}

impl Sockets {
    /// Binds `listen`, and sends to `forward`. Either may be a broadcast address or a multicast
    /// group. An IPv4 group is reached through the interface whose address is `interface`, and an
    /// IPv6 group through its scope.
    pub fn open(
        listen: SocketAddr,
        forward: SocketAddr,
        interface: Ipv4Addr,
    ) -> Result<Self, Error> {
        if forward.port() == 0 || (forward == listen && !is_group(forward.ip())) {
            return Err(Error::Forward(forward));
        }
        let shared =
            is_group(listen.ip()) || is_group(forward.ip()) || listen.port() == forward.port();
        let failed = |action, address| move |source| Error::Socket { action, address, source };
        let listener = bind(listen, shared, interface).map_err(failed("listen on", listen))?;
        let listen = listener.local_addr().map_err(failed("listen on", listen))?;
        // A socket bound to loopback reaches nothing else.
        let replies = !shared
            && listen.is_ipv4() == forward.is_ipv4()
            && (forward.ip().is_loopback() || !listen.ip().is_loopback());
        let sender = (!replies).then(|| connect(forward, interface)).transpose();
        let sender = sender.map_err(failed("forward to", forward))?;
        Ok(Self { listener, listen, forward, sender })
    }

    /// The address that it listens on, with the port that the system chose if that was 0.
    pub fn address(&self) -> SocketAddr {
        self.listen
    }

    /// The simulator's next datagram, unless there is none for a moment.
    pub(super) fn receive<'a>(&self, buffer: &'a mut [u8]) -> Result<Option<&'a [u8]>, Error> {
        let own = self.sender.as_ref().map(|(_, address)| *address);
        match self.listener.recv_from(buffer) {
            Ok((length, from)) => Ok((Some(from) != own).then(|| &buffer[..length])),
            Err(source) => match source.kind() {
                ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted => Ok(None),
                _ => Err(Error::Socket { action: "receive on", address: self.listen, source }),
            },
        }
    }

    pub(super) fn send(&self, pdu: &[u8]) -> Result<(), Error> {
        let sent = match &self.sender {
            // A refusal is news of an earlier PDU, sent while the simulator was not running.
            Some((socket, _)) => socket.send(pdu).or_else(|error| match error.kind() {
                ErrorKind::ConnectionRefused => socket.send(pdu),
                _ => Err(error),
            }),
            None => self.listener.send_to(pdu, self.forward),
        };
        let address = self.forward;
        sent.map(drop).map_err(|source| Error::Socket { action: "forward to", address, source })
    }
}

/// Whether many hosts may hear an address. A subnet's broadcast address is known by its look only.
fn is_group(address: IpAddr) -> bool {
    address.is_multicast() || matches!(address, IpAddr::V4(address) if address.octets()[3] == 255)
}

fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_broadcast(true)?;
    Ok(socket)
}

fn bind(address: SocketAddr, shared: bool, interface: Ipv4Addr) -> io::Result<UdpSocket> {
    let socket = open(address)?;
    // A simulator on this machine may have the same port open.
    socket.set_reuse_address(shared)?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
    socket.set_read_timeout(Some(RECEIVE_TIMEOUT))?;
    socket.bind(&address.into())?;
    match address {
        SocketAddr::V4(group) if group.ip().is_multicast() => {
            socket.join_multicast_v4(group.ip(), &interface)?;
        }
        SocketAddr::V6(group) if group.ip().is_multicast() => {
            socket.join_multicast_v6(group.ip(), group.scope_id())?;
        }
        _ => {}
    }
    Ok(socket.into())
}

fn connect(address: SocketAddr, interface: Ipv4Addr) -> io::Result<(UdpSocket, SocketAddr)> {
    let socket = open(address)?;
    match address {
        SocketAddr::V4(group) if group.ip().is_multicast() => {
            socket.set_multicast_if_v4(&interface)?;
        }
        SocketAddr::V6(group) if group.ip().is_multicast() => {
            socket.set_multicast_if_v6(group.scope_id())?;
        }
        _ => {}
    }
    socket.connect(&address.into())?;
    let socket = UdpSocket::from(socket);
    let own = socket.local_addr()?;
    Ok((socket, own))
}
