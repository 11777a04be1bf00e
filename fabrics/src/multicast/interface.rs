//! Chooses the network interface.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use gak_channels::{FabricError, Transmit};
use socket2::{Domain, Socket, Type};

use super::{cannot, setting, sys};

/// Loopback takes far more, but a trial on one machine should behave like a run on Ethernet.
const LOOPBACK_MTU: usize = 1500;
/// Leaves 512 bytes of a datagram after IPv6, UDP and sealing.
const MIN_MTU: usize = 640;

/// An interface, and the one address of it that this host uses.
#[derive(Clone, Debug)]
pub(super) struct Interface {
    pub(super) name: String,
    pub(super) index: u32,
    pub(super) ip: IpAddr,
}

impl Interface {
    /// Finds the interface with this name or address, or else loopback.
    pub(super) fn find(wanted: Option<&str>, ipv6: bool) -> Result<Self, FabricError> {
        let all = if_addrs::get_if_addrs().map_err(cannot("list the network interfaces"))?;
        let loopback: IpAddr =
            if ipv6 { Ipv6Addr::LOCALHOST.into() } else { Ipv4Addr::LOCALHOST.into() };
        let wanted = wanted.map_or_else(|| loopback.to_string(), |text| text.trim().into());
        let address = wanted.parse::<IpAddr>().ok();
        let found = all.iter().filter(|one| match address {
            Some(address) => one.ip() == address && (address.is_ipv6() || !ipv6),
            None => one.name == wanted && one.ip().is_ipv6() == ipv6,
        });
        // Routers do not forward from a link-local address, so it is the last resort.
        if let Some(one) = found.min_by_key(|one| one.is_link_local()) {
            // The label of a secondary address, such as `eth0:1`, does not name a device.
            let name = one.name.split(':').next().unwrap_or_default().into();
            return Ok(Self { name, index: one.index.unwrap_or(0), ip: one.ip() });
        }
        let family = if ipv6 { "IPv6" } else { "IPv4" };
        let choices: Vec<_> = (all.iter().filter(|one| one.ip().is_ipv6() == ipv6))
            .map(|one| format!("{} ({})", one.name, one.ip()))
            .collect();
        let choices =
            if choices.is_empty() { "none that is up".into() } else { choices.join(", ") };
        Err(setting(format!(
            "interface {wanted:?} not found, or has no {family} address; this host has {choices}"
        )))
    }

    /// An address as reached through this interface, which matters if it is link-local.
    pub(super) fn scoped(&self, ip: IpAddr, port: u16) -> SocketAddr {
        scoped(ip, port, self.index)
    }

    pub(super) fn mtu(&self) -> Result<usize, FabricError> {
        let any_socket = Socket::new(Domain::IPV4, Type::DGRAM, None);
        let mtu = any_socket.and_then(|socket| sys::mtu(&socket, &self.name));
        mtu.map_err(cannot(format_args!("read the MTU of {}", self.name)))
    }

    /// The longest UDP payload that needs no IP fragments.
    pub(super) fn max_datagram(&self, wanted_mtu: Option<usize>) -> Result<usize, FabricError> {
        let own_mtu = self.mtu()?;
        let usual = if self.ip.is_loopback() { own_mtu.min(LOOPBACK_MTU) } else { own_mtu };
        let mtu = wanted_mtu.unwrap_or(usual);
        if !(MIN_MTU..=own_mtu).contains(&mtu) {
            let name = &self.name;
            return Err(setting(format!(
                "mtu is {mtu}; it must be at least {MIN_MTU}, and at most the {own_mtu} of {name}"
            )));
        }
        let headers = if self.ip.is_ipv6() { 40 + 8 } else { 20 + 8 };
        Ok((mtu - headers).min(Transmit::MAX_BYTES))
    }
}

pub(super) fn scoped(ip: IpAddr, port: u16, interface_index: u32) -> SocketAddr {
    match ip {
        IpAddr::V6(ip) if ip.is_unicast_link_local() => {
            SocketAddrV6::new(ip, port, 0, interface_index).into()
        }
        _ => SocketAddr::new(ip, port),
    }
}
