//! Which fabric to open, and how.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use gak::Limits;
use gak_channels::FabricError;
use serde::{Deserialize, Serialize};

use crate::Key;

/// A kind of fabric.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", try_from = "String")]
#[non_exhaustive]
pub enum FabricKind {
    /// UDP multicast, with unicast beside it.
    #[default]
    Multicast,
    /// Shared memory, on one machine.
    Shm,
    /// Shared memory within a machine, and UDP multicast between machines.
    Mixed,
    /// A libfabric provider.
    Libfabric,
    /// InfiniBand or RoCE verbs.
    Verbs,
}

impl FabricKind {
    const ALL: [Self; 5] = [Self::Multicast, Self::Shm, Self::Mixed, Self::Libfabric, Self::Verbs];

    /// The name that settings and flags use.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Multicast => "multicast",
            Self::Shm => "shm",
            Self::Mixed => "mixed",
            Self::Libfabric => "libfabric",
            Self::Verbs => "verbs",
        }
    }
}

impl fmt::Display for FabricKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for FabricKind {
    type Err = FabricError;

    fn from_str(name: &str) -> Result<Self, FabricError> {
        let known = Self::ALL.into_iter().find(|k| k.name().eq_ignore_ascii_case(name.trim()));
        known.ok_or_else(|| {
            let names = Self::ALL.map(Self::name).join(", ");
            FabricError::Setting(format!("unknown fabric {name:?}; the fabrics are {names}"))
        })
    }
}

impl TryFrom<String> for FabricKind {
    type Error = FabricError;

    fn try_from(name: String) -> Result<Self, FabricError> {
        name.parse()
    }
}

/// The settings of a fabric. With the defaults, nothing leaves the machine.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FabricOptions {
    /// Which fabric.
    pub kind: FabricKind,
    /// The cluster's name, from which groups and ports are derived.
    pub cluster: String,
    /// How many data channels there are.
    pub channels: u16,
    /// The network interface, by name or by one of its addresses. Loopback if unset.
    pub interface: Option<String>,
    /// Hosts to greet by unicast: names or addresses, each with or without a port.
    pub peers: Vec<String>,
    /// This host's unicast port, and that of peers listed without one.
    pub port: Option<u16>,
    /// The control channel's group and the port of all groups. Data channels take the next groups.
    pub group: Option<SocketAddr>,
    /// The longest IP packet. If unset, the interface's own, or 1500 on loopback.
    pub mtu: Option<usize>,
    /// Whether to use IPv6 in place of IPv4.
    pub ipv6: bool,
    /// Whether the network has multicast. Without it, hosts find each other through `peers`.
    pub multicast: bool,
    /// Whether to use segmentation and receive offload, where the kernel has them.
    pub offload: bool,
    /// The hop limit of multicast. 1 keeps it on the local network.
    pub ttl: u8,
    /// The libfabric provider.
    pub provider: Option<String>,
    /// Where the hosts of one machine meet to share memory. `/dev/shm` if unset.
    pub shm_dir: Option<PathBuf>,
    /// The key of a closed cluster.
    pub key: Option<Key>,
}

impl Default for FabricOptions {
    fn default() -> Self {
        Self {
            kind: FabricKind::default(),
            cluster: "default".into(),
            channels: 64,
            interface: None,
            peers: Vec::new(),
            port: None,
            group: None,
            mtu: None,
            ipv6: false,
            multicast: true,
            offload: true,
            ttl: 1,
            provider: None,
            shm_dir: None,
            key: None,
        }
    }
}

impl FabricOptions {
    /// Checks what holds for every kind of fabric.
    pub(crate) fn check(&self) -> Result<(), FabricError> {
        if !(1..=Limits::MAX_CHANNELS).contains(&self.channels) {
            let (channels, most) = (self.channels, Limits::MAX_CHANNELS);
            return Err(FabricError::Setting(format!(
                "channels is {channels}; it must be from 1 to {most}"
            )));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_is_read_in_any_case_and_a_wrong_one_lists_the_rest() {
        for kind in FabricKind::ALL {
            assert_eq!(kind.to_string().to_uppercase().parse::<FabricKind>().unwrap(), kind);
        }
        let error = "udp".parse::<FabricKind>().unwrap_err().to_string();
        assert!(error.contains("\"udp\"") && error.contains("multicast, shm"), "{error}");
    }
}
