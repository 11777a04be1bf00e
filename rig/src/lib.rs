//! Network namespaces on an IGMP-snooping bridge, for tests and benchmarks.
//!
//! It needs root, iproute2 and, for faults, nftables. The bridge has a namespace of its own, so
//! nothing touches the machine's network. Being for tests, it panics when a step fails.
//!
//! ```no_run
//! let rig = gak_rig::Rig::new(2);
//! rig.host(1).set_loss(0.2);
//! let socket = rig.host(0).run(|| std::net::UdpSocket::bind("0.0.0.0:0")).unwrap();
//! socket.send_to(b"hello", (rig.host(1).ip(), 9)).unwrap();
//! rig.host(1).command("gak").args(["sub", "1", "--interface", gak_rig::INTERFACE]);
//! ```

mod host;
mod namespace;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::time::{Duration, Instant};

pub use host::{Counters, Host};
use namespace::Namespace;

/// Every host's interface. No real one has this name, so a stray process fails to find it.
pub const INTERFACE: &str = "rig0";

/// Hosts on one switch. Dropping it removes them all.
pub struct Rig {
    hosts: Vec<Host>,
    switch: Namespace,
}

/// The settings of a [`Rig`].
#[derive(Clone, Copy)]
pub struct Builder {
    hosts: usize,
    mtu: usize,
    ipv6: bool,
    offload: bool,
}

impl Rig {
    /// Hosts with IPv4, an MTU of 1500 and offload.
    pub fn new(hosts: usize) -> Self {
        Self::builder(hosts).build()
    }

    /// Starts from the settings of [`new`](Self::new).
    pub fn builder(hosts: usize) -> Builder {
        Builder { hosts, mtu: 1500, ipv6: false, offload: true }
    }

    /// One host, counting from 0.
    pub fn host(&self, index: usize) -> &Host {
        &self.hosts[index]
    }

    /// All hosts.
    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// Cuts all UDP between these hosts and the rest, both ways, until [`heal`](Self::heal).
    pub fn partition(&self, side: &[usize]) {
        for other in (0..self.hosts.len()).filter(|other| !side.contains(other)) {
            for &one in side {
                self.hosts[one].block_from(&self.hosts[other]);
                self.hosts[other].block_from(&self.hosts[one]);
            }
        }
    }

    /// Ends all loss and blocking.
    pub fn heal(&self) {
        self.hosts.iter().for_each(Host::heal);
    }

    /// The groups that the switch forwards, each with the host that it forwards it to.
    pub fn memberships(&self) -> Vec<(usize, IpAddr)> {
        let table = self.switch.output("bridge mdb show", "");
        let entry = |line: &str| {
            let after = |key| line.split_whitespace().skip_while(|word| *word != key).nth(1);
            Some((after("port")?.strip_prefix("port")?.parse().ok()?, after("grp")?.parse().ok()?))
        };
        table.lines().filter_map(entry).collect()
    }

    /// Makes the switch forget every membership. It asks for none again, as if it had no querier.
    pub fn forget_memberships(&self) {
        let script: String = (self.memberships().iter())
            .map(|(host, group)| format!("mdb del dev switch port port{host} grp {group}\n"))
            .collect();
        // A host may have left a group since it was listed, so a failure is no fault.
        let _ = self.switch.try_output("bridge -force -batch -", &script);
    }

    /// Waits until multicast reaches every host, since ports and the querier start with a delay.
    fn await_multicast(&self, group: IpAddr) {
        let open = |host: &Host| {
            host.run(|| {
                let socket = UdpSocket::bind((group, 7777))?;
                match group {
                    IpAddr::V4(group) => socket.join_multicast_v4(&group, &host.ip())?,
                    IpAddr::V6(group) => socket.join_multicast_v6(&group, 0)?,
                }
                socket.set_read_timeout(Some(Duration::from_millis(5))).map(|()| socket)
            })
        };
        let sockets: Vec<_> = self.hosts.iter().map(|h| open(h).expect("a probe socket")).collect();
        let own: IpAddr =
            if group.is_ipv6() { self.host(0).ip6().into() } else { self.host(0).ip().into() };
        let sender = self.host(0).run(|| UdpSocket::bind((own, 0))).expect("a probe socket");
        let deadline = Instant::now() + Duration::from_secs(60);
        for socket in &sockets {
            while sender.send_to(b"?", (group, 7777)).and(socket.recv(&mut [0])).is_err() {
                assert!(Instant::now() < deadline, "the bridge does not forward {group}");
            }
        }
    }
}

impl Builder {
    /// The MTU of every link.
    pub fn mtu(self, mtu: usize) -> Self {
        Self { mtu, ..self }
    }

    /// Gives hosts IPv6 as well.
    pub fn ipv6(self) -> Self {
        Self { ipv6: true, ..self }
    }

    /// Cuts offloaded packets into datagrams before they leave, as a real card does. Loss and
    /// counters then work on single datagrams.
    pub fn segmented(self) -> Self {
        Self { offload: false, ..self }
    }

    /// Builds the network, and waits until it carries multicast.
    pub fn build(self) -> Rig {
        let Self { hosts, mtu, ipv6, offload } = self;
        assert!((1..=1000).contains(&hosts), "a bridge takes from 1 to 1000 hosts, not {hosts}");
        let switch = Namespace::new(ipv6);
        let hosts: Vec<_> = (0..hosts).map(|n| Host::new(n, Namespace::new(ipv6))).collect();

        // Times are in hundredths of a second. The bridge drops multicast for one response
        // interval after its querier starts, so that is shortened first. It queries only once, and
        // remembers for a day.
        let mut script = "link add switch type bridge mcast_snooping 1 mcast_hash_max 65536 \
            mcast_igmp_version 3 mcast_mld_version 2 mcast_query_response_interval 10 \
            mcast_startup_query_count 1 mcast_startup_query_interval 8640000 \
            mcast_query_interval 8640000 mcast_membership_interval 8640000\n"
            .to_string();
        let segments = if offload { "" } else { "gso_max_segs 1" };
        for (n, host) in hosts.iter().enumerate() {
            let namespace = host.namespace();
            script += &format!(
                "link add port{n} mtu {mtu} type veth \
                   peer name {INTERFACE} mtu {mtu} {segments} netns {namespace}\n\
                 link set port{n} master switch up\n\
                 link set port{n} type bridge_slave mcast_flood off fastleave on\n"
            );
        }
        script += "link set switch up\nlink set switch type bridge mcast_querier 1\n";
        if ipv6 {
            script += "address add fe80::1/64 dev switch nodad\n";
        }
        switch.output("ip -batch -", &script);
        hosts.iter().for_each(|host| host.bring_up(ipv6));

        let rig = Rig { hosts, switch };
        rig.await_multicast(Ipv4Addr::new(239, 255, 77, 77).into());
        if ipv6 {
            rig.await_multicast(Ipv6Addr::new(0xff18, 0, 0, 0, 0, 0, 0, 0x7777).into());
        }
        rig
    }
}
