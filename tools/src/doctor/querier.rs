//! Listens for the IGMP or MLD querier, without which a snooping switch forgets memberships.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::time::Instant;
use std::{fs, iter};

use gak_fabrics::{FabricOptions, Footprint};
use socket2::{Domain, Protocol, Socket, Type};

use super::{Check, Finding, Options};

const QUERIER: Check = Check("querier");

const IGMP: i32 = 2;
/// RFC 3376, section 4.
const IGMP_QUERY: u8 = 0x11;
/// RFC 3810, section 5.
const MLD_QUERY: u8 = 130;
const BUFFER_BYTES: usize = 4 << 20;
const MAX_PACKETS: usize = 100_000;

/// A raw socket on which queries gather. It never sends.
pub(super) struct Listener {
    socket: io::Result<UdpSocket>,
    opened: Instant,
}

impl Listener {
    pub(super) fn open(footprint: &Footprint) -> Self {
        let (domain, protocol) = match footprint.ip {
            IpAddr::V4(_) => (Domain::IPV4, Protocol::from(IGMP)),
            IpAddr::V6(_) => (Domain::IPV6, Protocol::ICMPV6),
        };
        let socket =
            Socket::new(domain, Type::RAW.nonblocking(), Some(protocol)).and_then(|socket| {
                socket.bind_device(Some(footprint.interface.as_bytes()))?;
                socket.set_recv_buffer_size(BUFFER_BYTES)?;
                // Only for its safe `recv_from`, which is the same call on any datagram socket.
                Ok(socket.into())
            });
        Self { socket, opened: Instant::now() }
    }

    pub(super) fn judge(
        self,
        fabric: &FabricOptions,
        footprint: &Footprint,
        options: &Options,
    ) -> Finding {
        if footprint.ip.is_loopback() || !fabric.multicast {
            return QUERIER.skip("none is needed, as no multicast crosses a switch");
        }
        let protocol = if footprint.ip.is_ipv6() { "MLD" } else { "IGMP" };
        let (waited, interval) = (self.opened.elapsed(), options.query_interval);
        match self.socket.as_ref().map(first_querier) {
            Ok(Some(ip)) => QUERIER.ok(format!("heard an {protocol} query from {ip}")),
            _ if footprint.ip.is_ipv4() && kernel_heard_old_querier(footprint.index) => {
                QUERIER.ok("the kernel has lately heard a query of IGMP version 1 or 2")
            }
            Err(cause) => QUERIER.skip(format!("listening for one takes root: {cause}")),
            Ok(None) if waited > interval => QUERIER.warn(
                format!(
                    "no {protocol} querier was heard in {} s, so a switch that snoops will flood \
                     multicast or drop it",
                    waited.as_secs()
                ),
                "turn on the querier of one switch or router in this VLAN; on a Linux bridge: \
                 ip link set BRIDGE type bridge mcast_querier 1",
            ),
            Ok(None) => QUERIER.skip(format!(
                "no query in {} s, but they come only every {} s; --wait {} would tell",
                waited.as_secs(),
                interval.as_secs(),
                interval.as_secs() + 5
            )),
        }
    }
}

fn first_querier(socket: &UdpSocket) -> Option<IpAddr> {
    let mut packet = [0; 128];
    let heard = iter::from_fn(|| {
        let (len, from) = socket.recv_from(&mut packet).ok()?;
        Some(is_query(&packet[..len], from.is_ipv6()).then_some(from.ip()))
    });
    heard.take(MAX_PACKETS).flatten().next()
}

/// A raw socket hands over IPv4's header, but not IPv6's.
pub(super) fn is_query(packet: &[u8], ipv6: bool) -> bool {
    match packet.first() {
        Some(&kind) if ipv6 => kind == MLD_QUERY,
        Some(&first) => packet.get(usize::from(first & 0xf) * 4) == Some(&IGMP_QUERY),
        None => false,
    }
}

/// The kernel falls back to an older IGMP while it hears such a querier, which any user can see.
fn kernel_heard_old_querier(index: u32) -> bool {
    let scopes = fs::read_dir("/proc/sys/net/ipv4/conf").into_iter().flatten().flatten();
    let forced = scopes
        .filter_map(|scope| fs::read_to_string(scope.path().join("force_igmp_version")).ok())
        .any(|version| version.trim() != "0");
    let table = fs::read_to_string("/proc/thread-self/net/igmp").unwrap_or_default();
    !forced && speaks_old_igmp(&table, index)
}

/// In the kernel's table, an interface's row starts with its index and ends with its version.
pub(super) fn speaks_old_igmp(table: &str, index: u32) -> bool {
    let prefix = format!("{index}\t");
    let row = table.lines().find(|row| row.starts_with(&prefix));
    row.is_some_and(|row| row.ends_with("V1") || row.ends_with("V2"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_query_counts_as_one() {
        let mut packet = [0; 32];
        (packet[0], packet[24]) = (0x46, IGMP_QUERY);
        for len in 0..=packet.len() {
            assert_eq!(is_query(&packet[..len], false), len > 24);
        }
        packet[24] = 0x22;
        assert!(!is_query(&packet, false) && !is_query(&packet, true) && is_query(&[130], true));
    }

    #[test]
    fn only_the_type_behind_a_header_of_any_length_makes_a_query() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let words = random.u8(5..16);
            let (header_len, mut packet) = (usize::from(words) * 4, vec![0; 80]);
            random.fill(&mut packet);
            let query = random.bool();
            (packet[0], packet[header_len]) = (0x40 | words, IGMP_QUERY + u8::from(!query));
            packet.truncate(random.usize(..=80));
            assert_eq!(is_query(&packet, false), query && packet.len() > header_len, "{packet:?}");
            assert!(!is_query(&packet, true), "{packet:?}");
        }
    }

    #[test]
    fn an_old_version_counts_on_its_own_interface_only() {
        let table = "Idx\tDevice    : Count Querier\n11\teth1      :     1      V2\n\
                     \t\t\t\t010000E0     1 0:00000000\t\t0\n1\tlo        :     1      V3\n";
        let old = |table| [1, 2, 11].map(|index| speaks_old_igmp(table, index));
        assert_eq!(old(table), [false, false, true]);
        assert!((0..table.len()).all(|len| old(&table[..len])[..2] == [false; 2]));
    }
}
