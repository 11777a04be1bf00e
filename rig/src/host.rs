//! One host of the rig: what runs in it, its counters and its faults.

use std::ffi::OsStr;
use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::Command;

use crate::INTERFACE;
use crate::namespace::Namespace;

/// A network namespace with one interface, [`INTERFACE`], on the switch.
pub struct Host {
    index: usize,
    namespace: Namespace,
}

/// The kernel's own counts. An offloaded packet counts once, unless the rig is segmented.
#[derive(Clone, Copy, Debug)]
pub struct Counters {
    /// Packets that the interface has received, before any loss that the rig adds.
    pub rx_packets: u64,
    /// Their bytes.
    pub rx_bytes: u64,
    /// Packets that the interface has sent.
    pub tx_packets: u64,
    /// Their bytes.
    pub tx_bytes: u64,
    /// IP fragments made or received, in either version.
    pub fragments: u64,
}

impl Host {
    pub(crate) fn new(index: usize, namespace: Namespace) -> Self {
        Self { index, namespace }
    }

    pub(crate) fn bring_up(&self, ipv6: bool) {
        let mut script = format!("link set lo up\nlink set {INTERFACE} up\n");
        script += &format!("address add {}/16 dev {INTERFACE}\n", self.ip());
        if ipv6 {
            script += &format!("address add {}/64 dev {INTERFACE} nodad\n", self.ip6());
        }
        self.namespace.output("ip -batch -", &script);
    }

    /// The namespace's name, as `ip netns` knows it.
    pub fn namespace(&self) -> &str {
        &self.namespace.name
    }

    /// Its IPv4 address.
    pub fn ip(&self) -> Ipv4Addr {
        Ipv4Addr::from_bits(Ipv4Addr::new(10, 77, 0, 1).to_bits() + self.index as u32)
    }

    /// Its IPv6 address, if the rig has IPv6.
    pub fn ip6(&self) -> Ipv6Addr {
        Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, 0, 1 + self.index as u16)
    }

    /// Runs `work` on a thread inside this host. Sockets and threads that it makes stay inside.
    ///
    /// A node opens sockets as it joins channels, so make calls that can join from inside too.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.namespace.run(work)
    }

    /// A command that runs inside this host. The child is the program itself, not a parent of it.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.namespace.command(program)
    }

    /// Runs `ip` inside this host, with arguments such as `link set rig0 down`.
    pub fn configure(&self, arguments: &str) {
        self.namespace.output(&format!("ip {arguments}"), "");
    }

    /// Reads the counters.
    pub fn counters(&self) -> Counters {
        let read = |file| fs::read_to_string(format!("/proc/thread-self/net/{file}"));
        let [devices, v4, v6] = self.run(|| ["dev", "snmp", "snmp6"].map(read));
        let (devices, v4, v6) = (devices.expect("dev"), v4.expect("snmp"), v6.unwrap_or_default());
        let number = |word: &str| word.parse::<u64>().expect("a counter");

        let line = devices.lines().find_map(|line| line.trim().strip_prefix(INTERFACE));
        let device: Vec<_> = line.expect(INTERFACE)[1..].split_whitespace().map(number).collect();
        // IPv4 has a line of names above a line of values; IPv6 has a name and a value a line.
        let mut rows = v4.lines().map(str::split_whitespace);
        let v4 = rows.next().expect("names").zip(rows.next().expect("values"));
        let fragments = (v4.chain(v6.lines().filter_map(|line| line.split_once(' '))))
            .filter(|(name, _)| name.ends_with("FragCreates") || name.ends_with("ReasmReqds"))
            .map(|(_, value)| number(value.trim()))
            .sum();
        let [rx_bytes, rx_packets, tx_bytes, tx_packets] = [0, 1, 8, 9].map(|at| device[at]);
        Counters { rx_packets, rx_bytes, tx_packets, tx_bytes, fragments }
    }

    /// Loses this share of the UDP packets that arrive, at random, in place of any earlier share.
    pub fn set_loss(&self, share: f64) {
        let threshold = (share * 1e6) as u32;
        self.filter("flush chain inet rig loss");
        if threshold > 0 {
            self.drop_udp("loss", &format!("numgen random mod 1000001 <= {threshold}"));
        }
    }

    /// Drops the UDP that `other` sends here. The way back stays open.
    pub(crate) fn block_from(&self, other: &Host) {
        self.drop_udp("blocks", &format!("ip saddr {}", other.ip()));
        self.drop_udp("blocks", &format!("ip6 saddr {}", other.ip6()));
    }

    /// Drops the UDP multicast that arrives.
    pub fn block_multicast(&self) {
        self.drop_udp("blocks", "meta pkttype multicast");
    }

    /// Ends this host's loss and blocking.
    pub fn heal(&self) {
        self.filter("flush table inet rig");
    }

    fn drop_udp(&self, chain: &str, condition: &str) {
        let udp = format!("iifname {INTERFACE} meta l4proto udp");
        self.filter(&format!("add rule inet rig {chain} {udp} {condition} drop"));
    }

    fn filter(&self, change: &str) {
        let hook = "{ type filter hook input priority 0; }";
        let chains = format!("add chain inet rig loss {hook}\nadd chain inet rig blocks {hook}");
        self.namespace.output("nft -f -", &format!("add table inet rig\n{chains}\n{change}\n"));
    }
}
