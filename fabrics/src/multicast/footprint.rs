//! What a cluster uses of the network, for firewall rules and diagnosis.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use gak_channels::FabricError;

use super::interface::Interface;
use super::layout::Layout;
use crate::FabricOptions;

/// The interface, groups and ports that some options come to on this host.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Footprint {
    /// The interface's name.
    pub interface: String,
    /// The interface's index.
    pub index: u32,
    /// This host's address on it.
    pub ip: IpAddr,
    /// The interface's own MTU.
    pub mtu: usize,
    /// The control channel's group, and the port of all groups. Data channels take the next groups.
    pub control: SocketAddr,
    /// The ports that a host tries for unicast.
    pub unicast_ports: RangeInclusive<u16>,
}

impl Footprint {
    /// Works it out, without binding or sending anything.
    pub fn of(options: &FabricOptions) -> Result<Self, FabricError> {
        let interface = Interface::find(options.interface.as_deref(), options.ipv6)?;
        let (layout, mtu) = (Layout::new(options, &interface)?, interface.mtu()?);
        let (control, unicast_ports) = (layout.control(), layout.unicast_ports());
        let Interface { name, index, ip } = interface;
        Ok(Self { interface: name, index, ip, mtu, control, unicast_ports })
    }
}
