//! Which groups and ports a cluster uses, and how a host's address travels.
//!
//! Hosts of every release must derive the same ones from a name: change nothing here lightly.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;

use gak::{ChannelId, Limits};
use gak_channels::{Address, FabricError};
use ring::digest::{SHA256, digest};

use super::interface::{Interface, scoped};
use super::setting;
use crate::FabricOptions;

/// 239.192.0.0/14, the organisation-local scope of RFC 2365. None of its groups shares an
/// Ethernet address with 224.0.0.0/24, which switches flood.
const FIRST_GROUP_V4: Ipv4Addr = Ipv4Addr::new(239, 192, 0, 0);
const GROUPS_V4: u32 = 1 << 18;
/// Transient and organisation-local (RFC 4291), with the dynamic group IDs of RFC 3307.
const FIRST_GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff18, 0, 0, 0, 0, 0, 0x8000, 0);
const GROUPS_V6: u32 = 1 << 30;
/// Below both the ephemeral ports of Linux and the node ports of Kubernetes.
const PORTS: RangeInclusive<u16> = 20_000..=29_999;
/// The unicast ports that follow the group port. Peers look for a machine's hosts on these.
const UNICAST_PORTS: u16 = 4;

#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    /// The control channel. Channel `n` is `n + 1` groups further on.
    control: SocketAddr,
    channels: u16,
    multicast: bool,
    port: Option<u16>,
    own_ip: IpAddr,
    interface_index: u32,
}

impl Layout {
    pub(super) fn new(options: &FabricOptions, interface: &Interface) -> Result<Self, FabricError> {
        let ipv6 = interface.ip.is_ipv6();
        let control = options.group.unwrap_or_else(|| derive(&options.cluster, ipv6));
        let (channels, last_port) = (options.channels, u16::MAX - UNICAST_PORTS);
        let ends = [control.ip(), after(control.ip(), channels.into())];
        if control.is_ipv6() != ipv6
            || !ends.iter().all(IpAddr::is_multicast)
            || !(1..=last_port).contains(&control.port())
        {
            let example = derive(&options.cluster, ipv6);
            return Err(setting(format!(
                "group is {control}; it must be a multicast group with {channels} more after it, \
                 and a port from 1 to {last_port}, such as {example}"
            )));
        }
        if options.multicast && options.port == Some(control.port()) {
            let port = control.port();
            return Err(setting(format!("port {port} is the port of the groups; choose another")));
        }
        Ok(Self {
            control,
            channels,
            multicast: options.multicast,
            port: options.port,
            own_ip: interface.ip,
            interface_index: interface.index,
        })
    }

    pub(super) fn control(&self) -> SocketAddr {
        self.control
    }

    pub(super) fn channels(&self) -> u16 {
        self.channels
    }

    /// The channel's place among the groups, if the cluster has such a channel.
    #[inline]
    pub(super) fn slot(&self, channel: ChannelId) -> Option<usize> {
        let slot = channel.0.wrapping_add(1);
        (slot <= self.channels).then_some(slot.into())
    }

    /// The channel's group, if there is such a channel and the network has multicast.
    #[inline]
    pub(super) fn group(&self, channel: ChannelId) -> Option<SocketAddr> {
        let slot = self.slot(channel).filter(|_| self.multicast)?;
        Some(SocketAddr::new(after(self.control.ip(), slot as u32), self.control.port()))
    }

    /// The ports that a host tries to bind, and on which it greets a peer listed without one.
    pub(super) fn unicast_ports(&self) -> RangeInclusive<u16> {
        match self.port {
            Some(port) if port != 0 => port..=port,
            _ => self.control.port() + 1..=self.control.port() + UNICAST_PORTS,
        }
    }

    /// Reads an address from the network. Only one host, on our side of loopback, will do.
    #[inline]
    pub(super) fn decode(&self, address: &Address) -> Option<SocketAddr> {
        let (ip, port) = address.as_bytes().split_last_chunk()?;
        let ip = match self.own_ip {
            IpAddr::V4(_) => IpAddr::from(<[u8; 4]>::try_from(ip).ok()?),
            IpAddr::V6(_) => IpAddr::from(<[u8; 16]>::try_from(ip).ok()?),
        };
        let port = u16::from_be_bytes(*port);
        let one_host = !ip.is_multicast() && !ip.is_unspecified() && port != 0;
        let in_reach = ip.is_loopback() || !self.own_ip.is_loopback();
        (one_host && in_reach).then(|| scoped(ip, port, self.interface_index))
    }
}

/// The IP address, then the port, in network order.
pub(super) fn encode(address: SocketAddr) -> Address {
    let port = address.port().to_be_bytes();
    let bytes = match address.ip() {
        IpAddr::V4(ip) => [&ip.octets()[..], &port].concat(),
        IpAddr::V6(ip) => [&ip.octets()[..], &port].concat(),
    };
    Address::new(&bytes).expect("18 bytes fit an address")
}

/// The name alone decides, so that a host with other settings can be told of them.
fn derive(cluster: &str, ipv6: bool) -> SocketAddr {
    let hash = digest(&SHA256, cluster.as_bytes());
    let word = |at: usize| u32::from_be_bytes(hash.as_ref().as_chunks().0[at]);
    let (first, groups): (IpAddr, _) =
        if ipv6 { (FIRST_GROUP_V6.into(), GROUPS_V6) } else { (FIRST_GROUP_V4.into(), GROUPS_V4) };
    let group = after(first, word(0) % (groups - u32::from(Limits::MAX_CHANNELS)));
    // Whole blocks, so that one cluster's unicast port is never another's group port.
    let blocks = PORTS.len() as u32 / u32::from(1 + UNICAST_PORTS);
    SocketAddr::new(group, PORTS.start() + (word(1) % blocks) as u16 * (1 + UNICAST_PORTS))
}

#[inline]
fn after(ip: IpAddr, steps: u32) -> IpAddr {
    match ip {
        IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits().wrapping_add(steps)).into(),
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits().wrapping_add(steps.into())).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(cluster: &str, channels: u16) -> Layout {
        let options = FabricOptions { cluster: cluster.into(), channels, ..Default::default() };
        Layout::new(&options, &Interface::find(None, false).unwrap()).unwrap()
    }

    #[test]
    fn a_name_gives_the_same_groups_in_every_release() {
        assert_eq!(derive("default", false).to_string(), "239.195.14.193:28225");
        assert_eq!(derive("default", true).to_string(), "[ff18::b7a8:eec1]:28225");
    }

    #[test]
    fn every_cluster_keeps_to_the_documented_groups_and_ports() {
        for n in 0..2000 {
            let layout = layout(&format!("cluster {n}"), Limits::MAX_CHANNELS);
            let last = layout.group(ChannelId(Limits::MAX_CHANNELS - 1)).unwrap();
            assert!(last.ip() <= IpAddr::from([239, 195, 255, 255]));
            assert!(PORTS.contains(&last.port()) && PORTS.contains(layout.unicast_ports().end()));
        }
    }

    #[test]
    fn a_host_on_loopback_takes_no_address_beyond_it() {
        let (layout, mut random) = (layout("any", 1), fastrand::Rng::with_seed(1));
        let mut accepted = 0;
        for _ in 0..50_000 {
            let bytes: Vec<_> = (0..random.usize(4..20)).map(|_| random.u8(..)).collect();
            let address = Address::new(&bytes).unwrap();
            if let Some(decoded) = layout.decode(&address) {
                assert!(decoded.ip().is_loopback() && encode(decoded) == address);
                accepted += 1;
            }
        }
        assert!(accepted > 0);
    }
}
