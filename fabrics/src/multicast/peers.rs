//! The list of peers, resolved to addresses.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use gak_channels::FabricError;
use parking_lot::Mutex;

use super::interface::Interface;
use super::setting;

const MAX_PEERS: usize = 4096;
/// Names move when a host is rescheduled, and some appear only once their host is up.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);

/// Reads an entry of [`peers`](crate::FabricOptions::peers), without looking it up: its bare name
/// or address, and its port if it gives one.
pub fn parse_peer(entry: &str) -> Result<(String, Option<u16>), FabricError> {
    Peer::parse(entry).map(|peer| (peer.host, peer.port))
}

#[derive(Debug, PartialEq)]
struct Peer {
    host: String,
    port: Option<u16>,
}

impl Peer {
    fn parse(entry: &str) -> Result<Self, FabricError> {
        let text = entry.trim();
        let wrong = |why| {
            let entry: String = entry.chars().take(300).collect();
            setting(format!(
                "peer {entry:?} {why}; write one such as sim2, 10.0.0.2:7400 or [fd00::2]:7400"
            ))
        };
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => {
                let port = port.parse().ok().filter(|port| *port != 0);
                (host, Some(port.ok_or_else(|| wrong("needs a port from 1 to 65535"))?))
            }
            _ => (text, None),
        };
        let host = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
        // The zone of a link-local address is always the cluster's interface.
        let host = host.split_once('%').filter(|_| host.contains(':')).map_or(host, |(ip, _)| ip);
        let is_name = host.len() <= 254
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
            && host.bytes().any(|byte| byte.is_ascii_alphabetic());
        match host.parse::<IpAddr>() {
            Ok(ip) if ip.is_multicast() || ip.is_unspecified() => Err(wrong("is not one host")),
            Err(_) if !is_name => Err(wrong("is neither a name nor an address")),
            _ => Ok(Self { host: host.into(), port }),
        }
    }

    fn is_name(&self) -> bool {
        self.host.parse::<IpAddr>().is_err()
    }
}

pub(super) struct Peers(Arc<List>);

struct List {
    peers: Vec<Peer>,
    interface: Interface,
    default_ports: RangeInclusive<u16>,
    /// What each peer last resolved to.
    addresses: Mutex<Vec<Vec<SocketAddr>>>,
    /// Unset while a look-up is under way, or if there are no names.
    next_refresh: Mutex<Option<Instant>>,
}

impl Peers {
    /// Fails on a wrong address, or if no peer at all resolves.
    pub(super) fn resolve(
        entries: &[String],
        interface: &Interface,
        default_ports: RangeInclusive<u16>,
    ) -> Result<Self, FabricError> {
        if entries.len() > MAX_PEERS {
            let count = entries.len();
            return Err(setting(format!("{count} peers are listed; the most is {MAX_PEERS}")));
        }
        let peers: Vec<_> = entries.iter().map(|e| Peer::parse(e)).collect::<Result<_, _>>()?;
        let refresh = peers.iter().any(Peer::is_name).then(|| Instant::now() + REFRESH_INTERVAL);
        let list = List {
            peers,
            interface: interface.clone(),
            default_ports,
            addresses: Mutex::default(),
            next_refresh: Mutex::new(refresh),
        };
        let mut failures = Vec::new();
        for peer in &list.peers {
            let addresses = match list.look_up(peer) {
                Ok(addresses) => addresses,
                Err(why) if !peer.is_name() => return Err(setting(why)),
                Err(why) => {
                    failures.push(why);
                    Vec::new()
                }
            };
            list.addresses.lock().push(addresses);
        }
        if !failures.is_empty() && failures.len() == entries.len() {
            return Err(setting(failures.swap_remove(0)));
        }
        failures.iter().for_each(|why| tracing::warn!("{why}; trying again later"));
        Ok(Self(Arc::new(list)))
    }

    /// The addresses known now. Names are looked up on another thread, since that can block.
    pub(super) fn addresses(&self) -> Vec<SocketAddr> {
        if self.0.next_refresh.lock().take_if(|due| *due <= Instant::now()).is_some() {
            let list = self.0.clone();
            let thread = thread::Builder::new().name("gak-resolve".into());
            if thread.spawn(move || list.refresh()).is_err() {
                self.0.schedule_refresh();
            }
        }
        let mut addresses = self.0.addresses.lock().concat();
        addresses.sort_unstable();
        addresses.dedup();
        addresses
    }
}

impl List {
    fn refresh(&self) {
        for (index, peer) in self.peers.iter().enumerate() {
            // An outage of the name service must not lose what is known.
            if let Ok(addresses) = self.look_up(peer) {
                self.addresses.lock()[index] = addresses;
            }
        }
        self.schedule_refresh();
    }

    fn schedule_refresh(&self) {
        *self.next_refresh.lock() = Some(Instant::now() + REFRESH_INTERVAL);
    }

    fn look_up(&self, Peer { host, port }: &Peer) -> Result<Vec<SocketAddr>, String> {
        let own = self.interface.ip;
        let found = (host.as_str(), 0).to_socket_addrs();
        let found = found.map_err(|cause| format!("peer {host:?} does not resolve: {cause}"))?;
        let mut ips: Vec<_> = found.map(|address| address.ip()).collect();
        ips.retain(|ip| ip.is_ipv6() == own.is_ipv6());
        if ips.is_empty() {
            let family = if own.is_ipv6() { "IPv6" } else { "IPv4" };
            return Err(format!("peer {host:?} has no {family} address; check the `ipv6` setting"));
        }
        ips.retain(|ip| ip.is_loopback() || !own.is_loopback());
        if ips.is_empty() {
            return Err(format!("peer {host:?} cannot be reached from loopback; set `interface`"));
        }
        let ports = port.map_or(self.default_ports.clone(), |port| port..=port);
        let on_ports = |ip| ports.clone().map(move |port| self.interface.scoped(ip, port));
        Ok(ips.into_iter().flat_map(on_ports).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_is_a_name_or_an_address_with_or_without_a_port() {
        for (text, host, port) in [
            ("sim2", "sim2", None),
            (" Sim-2.range.example:7400\r", "Sim-2.range.example", Some(7400)),
            ("10.0.0.2", "10.0.0.2", None),
            ("10.0.0.2:1", "10.0.0.2", Some(1)),
            ("fd00::2", "fd00::2", None),
            ("[fd00::2]", "fd00::2", None),
            ("[fe80::2%eth0]:7400", "fe80::2", Some(7400)),
        ] {
            assert_eq!(Peer::parse(text).unwrap(), Peer { host: host.into(), port });
        }
        for text in ["", ":1", "a:", "a:0", "a:70000", "a b", "10.0.2", "udp://a:1", "239.1.1.1"] {
            assert!(parse_peer(text).unwrap_err().to_string().contains(&format!("{text:?}")));
        }
    }

    #[test]
    fn no_text_panics_or_gives_an_empty_host() {
        let (alphabet, mut random) =
            (['a', '1', ':', '[', ']', '%', '.', 'é'], fastrand::Rng::with_seed(1));
        for _ in 0..20_000 {
            let text: String =
                (0..random.usize(..9)).filter_map(|_| random.choice(alphabet)).collect();
            assert!(Peer::parse(&text).ok().is_none_or(|peer| !peer.host.is_empty()));
        }
    }
}
