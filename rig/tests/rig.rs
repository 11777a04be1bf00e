//! Tests that rely on the rig are only as good as its faults and counters.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::path::Path;
use std::time::Duration;

use gak_rig::Rig;

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);

/// A sender in host 0, and a member of `GROUP` in host 1.
struct Pair {
    sender: UdpSocket,
    receiver: UdpSocket,
}

impl Pair {
    fn new(rig: &Rig) -> Self {
        let sender = rig.host(0).run(|| UdpSocket::bind((rig.host(0).ip(), 0))).unwrap();
        let receiver = rig.host(1).run(|| UdpSocket::bind("0.0.0.0:7000")).unwrap();
        receiver.join_multicast_v4(&GROUP, &rig.host(1).ip()).unwrap();
        receiver.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let pair = Self { sender, receiver };
        assert!((0..100).any(|_| pair.arrivals(GROUP) > 0));
        pair
    }

    /// How many of 200 datagrams arrive.
    fn arrivals(&self, to: Ipv4Addr) -> usize {
        (0..200).for_each(|_| drop(self.sender.send_to(b"x", (to, 7000))));
        std::iter::from_fn(|| self.receiver.recv(&mut [0]).ok()).count()
    }
}

#[test]
#[ignore = "needs root: network namespaces"]
fn the_switch_forwards_a_group_to_its_members_alone_until_it_forgets() {
    let rig = Rig::new(3);
    let pair = Pair::new(&rig);
    let before = [1, 2].map(|host| rig.host(host).counters().rx_packets);
    assert_eq!(pair.arrivals(GROUP), 200);
    assert!(rig.host(1).counters().rx_packets - before[0] >= 200);
    assert!(rig.host(2).counters().rx_packets - before[1] < 20);
    assert!(rig.memberships().contains(&(1, GROUP.into())));
    // The kernel repeats its report once, within a second of the join.
    assert!((0..20).any(|_| {
        rig.forget_memberships();
        pair.arrivals(GROUP) == 0
    }));
}

#[test]
#[ignore = "needs root: network namespaces"]
fn faults_drop_what_they_say_and_heal() {
    let rig = Rig::new(2);
    let (pair, host) = (Pair::new(&rig), rig.host(1));
    host.block_multicast();
    assert_eq!((pair.arrivals(GROUP), pair.arrivals(host.ip())), (0, 200));
    rig.partition(&[0]);
    assert_eq!(pair.arrivals(host.ip()), 0);
    rig.heal();
    assert_eq!(pair.arrivals(GROUP), 200);
    host.set_loss(0.5);
    assert!((50..150).contains(&pair.arrivals(GROUP)));
}

#[test]
#[ignore = "needs root: network namespaces"]
fn fragments_are_counted_and_nothing_is_left_behind() {
    let rig = Rig::builder(2).mtu(1280).ipv6().segmented().build();
    let (host, other) = (rig.host(0), rig.host(1));
    for (to, total) in [(IpAddr::from(other.ip()), 2), (other.ip6().into(), 4)] {
        let socket = host.run(|| UdpSocket::bind("[::]:0")).unwrap();
        socket.send_to(&[0; 1300], (to, 7000)).unwrap();
        assert_eq!(host.counters().fragments, total);
    }
    let path = Path::new("/run/netns").join(host.namespace());
    assert!(path.exists());
    drop(rig);
    assert!(!path.exists());
}
