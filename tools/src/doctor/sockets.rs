//! The doctor's sockets and addresses, all confined to one interface.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, SocketAddrV6, ToSocketAddrs, UdpSocket};

use gak_fabrics::Footprint;
use rustix::net::sockopt::{self, Ipv4PathMtuDiscovery, Ipv6PathMtuDiscovery};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

/// Tied to the device, since a peer's route may lead through another, which must stay silent.
fn confined(footprint: &Footprint) -> io::Result<Socket> {
    let domain = Domain::for_address(footprint.control);
    let socket = Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
    socket.bind_device(Some(footprint.interface.as_bytes()))?;
    Ok(socket)
}

/// Sends as a node does: never in fragments, and no further than `ttl` by multicast.
pub(super) fn sender(footprint: &Footprint, port: u16, ttl: u8) -> io::Result<UdpSocket> {
    let socket = confined(footprint)?;
    match footprint.ip {
        IpAddr::V4(ip) => {
            sockopt::set_ip_mtu_discover(&socket, Ipv4PathMtuDiscovery::DO)?;
            socket.set_multicast_if_v4(&ip)?;
            socket.set_multicast_ttl_v4(ttl.into())?;
        }
        IpAddr::V6(_) => {
            sockopt::set_ipv6_mtu_discover(&socket, Ipv6PathMtuDiscovery::DO)?;
            socket.set_multicast_if_v6(footprint.index)?;
            socket.set_multicast_hops_v6(ttl.into())?;
        }
    }
    let bind = |port| socket.bind(&scoped(footprint.ip, port, footprint).into());
    match bind(port) {
        // A second doctor on one host takes any port: answers go to where a probe came from.
        Err(cause) if cause.kind() == ErrorKind::AddrInUse => bind(0)?,
        bound => bound?,
    }
    Ok(socket.into())
}

pub(super) fn scoped(ip: IpAddr, port: u16, footprint: &Footprint) -> SocketAddr {
    match ip {
        IpAddr::V6(ip) => SocketAddrV6::new(ip, port, 0, footprint.index).into(),
        IpAddr::V4(_) => SocketAddr::new(ip, port),
    }
}

/// Bound to the group itself, so that it takes no unicast from a node on the same port.
pub(super) fn listen(group: SocketAddr, footprint: &Footprint) -> io::Result<UdpSocket> {
    let socket = confined(footprint)?;
    socket.set_reuse_address(true)?;
    socket.bind(&group.into())?;
    match group.ip() {
        IpAddr::V4(ip) => {
            socket.join_multicast_v4_n(&ip, &InterfaceIndexOrAddress::Index(footprint.index))
        }
        IpAddr::V6(ip) => socket.join_multicast_v6(&ip, footprint.index),
    }?;
    Ok(socket.into())
}

/// Where the doctor on a peer's machine listens. The peer's own port is its node's, so it is ignored.
pub(super) fn resolve(peer: &str, port: u16, footprint: &Footprint) -> Result<SocketAddr, String> {
    let (host, _) = gak_fabrics::parse_peer(peer).map_err(|error| format!("is wrong: {error}"))?;
    let found = (host, port).to_socket_addrs();
    let mut ips = found.map_err(|cause| format!("cannot be resolved: {cause}"))?.map(|a| a.ip());
    match ips.find(|ip| ip.is_ipv6() == footprint.ip.is_ipv6()) {
        None => Err(format!("has no address of the same family as {}", footprint.ip)),
        Some(ip) if ip.is_multicast() || ip.is_unspecified() => Err("is not one host".into()),
        Some(ip) if footprint.ip.is_loopback() && !ip.is_loopback() => {
            Err("is out of reach from loopback, so nothing was sent to it".into())
        }
        Some(ip) => Ok(scoped(ip, port, footprint)),
    }
}
