use std::net::{SocketAddr, UdpSocket};

use gak::ChannelId;
use gak_channels::conformance::Hosts;
use gak_channels::{Destination, Transmit};
use gak_fabrics::FabricOptions;

use crate::support::{dropped, open, open_all, options, poll, receive, send, socket_address};

const CONTROL: Destination<'_> = Destination::Channel(ChannelId::CONTROL);

fn with(change: impl FnOnce(&mut FabricOptions)) -> FabricOptions {
    let mut options = options();
    change(&mut options);
    options
}

fn refusal(change: impl FnOnce(&mut FabricOptions)) -> String {
    gak_fabrics::open(&with(change)).err().expect("a refusal").to_string()
}

mod with_offload {
    fn open(hosts: usize) -> super::Hosts {
        super::open_all(&super::options(), hosts)
    }
    gak_channels::fabric_suite!(open);
    gak_channels::channel_suite!(open);
}

mod without_offload {
    fn open(hosts: usize) -> super::Hosts {
        super::open_all(&super::with(|o| o.offload = false), hosts)
    }
    gak_channels::fabric_suite!(open);
    gak_channels::channel_suite!(open);
}

mod without_multicast {
    fn open(hosts: usize) -> super::Hosts {
        super::open_all(&super::with(|o| (o.multicast, o.mtu) = (false, Some(9000))), hosts)
    }
    gak_channels::fabric_suite!(open);
}

#[test]
fn by_default_a_host_is_on_loopback_with_ethernet_datagrams() {
    let host = open(&options());
    assert!(socket_address(&*host).ip().is_loopback());
    assert_eq!(host.max_datagram(), 1472);
}

#[test]
fn two_clusters_on_one_port_do_not_hear_each_other() {
    let port = fastrand::u16(30_000..32_000);
    let [ours, theirs] = [[239, 196, 1, 0], [239, 196, 2, 0]]
        .map(|group| open_all(&with(|o| o.group = Some((group, port).into())), 2));
    let _joined = [&ours[1], &theirs[1]].map(|host| host.join(ChannelId::CONTROL).unwrap());
    send(&*theirs[0], CONTROL, b"theirs");
    send(&*ours[0], CONTROL, b"ours");
    assert_eq!(receive(&*ours[1], 1), [b"ours"]);
    assert_eq!(receive(&*theirs[1], 1), [b"theirs"]);
}

#[test]
fn a_host_with_another_channel_count_shares_the_control_channel() {
    let mut options = options();
    let ours = open(&options);
    options.channels = 1024;
    let _control = ours.join(ChannelId::CONTROL).unwrap();
    send(&*open(&options), CONTROL, b"hello");
    assert_eq!(receive(&*ours, 1), [b"hello"]);
}

#[test]
fn a_host_joins_hundreds_of_groups_again_and_again() {
    let hosts = open_all(&with(|o| o.channels = 600), 2);
    for first in [0, 300, 150] {
        let wanted = first..first + 300;
        let _joined: Vec<_> =
            wanted.clone().map(|n| hosts[1].join(ChannelId(n)).unwrap()).collect();
        for n in 0..600_u16 {
            send(&*hosts[0], Destination::Channel(ChannelId(n)), &n.to_be_bytes());
        }
        let mut heard = receive(&*hosts[1], 300);
        heard.sort();
        assert_eq!(heard, wanted.map(u16::to_be_bytes).collect::<Vec<_>>());
    }
}

#[test]
fn what_arrived_before_leaving_is_still_received() {
    let hosts = open_all(&options(), 3);
    let [leaver, _witness] = [1, 2].map(|host| hosts[host].join(ChannelId::CONTROL).unwrap());
    send(&*hosts[0], CONTROL, b"in time");
    send(&*hosts[0], CONTROL, b"witnessed");
    receive(&*hosts[2], 2);
    drop(leaver);
    assert_eq!(receive(&*hosts[1], 1)[0], b"in time");
}

#[test]
fn a_sender_is_spared_its_own_multicast_and_counts_no_drop() {
    for offload in [true, false] {
        let hosts = open_all(&with(|o| o.offload = offload), 2);
        let _joined: Vec<_> = hosts.iter().map(|h| h.join(ChannelId::CONTROL).unwrap()).collect();
        send(&*hosts[0], CONTROL, b"alone");
        assert_eq!(
            hosts[0].send(&[Transmit { to: CONTROL, bytes: &[7; 900], segment: 100 }; 2]),
            2
        );
        assert_eq!(receive(&*hosts[1], 19).len(), 19);
        assert!(poll(&*hosts[0]).is_empty());
        assert_eq!(dropped(&*hosts[0], "socket_buffer_full"), 0);
    }
}

#[test]
fn every_datagram_that_finds_the_buffer_full_is_counted() {
    let hosts = open_all(&with(|o| o.mtu = Some(60_000)), 2);
    let (_joined, address) = (hosts[1].join(ChannelId::CONTROL).unwrap(), hosts[1].address());
    send(&*hosts[1], CONTROL, b"an echo, which is no loss");
    let (datagram, each) = (vec![1; 50_000], 3 * hosts[1].receive_buffer() / 50_000);
    for _ in 0..each {
        send(&*hosts[0], CONTROL, &datagram);
        send(&*hosts[0], Destination::Host(&address), &datagram);
    }
    let mut received = 0;
    crate::support::until(|| {
        received += poll(&*hosts[1]).len();
        received + dropped(&*hosts[1], "socket_buffer_full") as usize == 2 * each
    });
    assert!(received < 2 * each && received * 50_000 >= hosts[1].receive_buffer());
}

#[test]
fn empty_and_oversized_datagrams_from_strangers_are_handed_up_whole() {
    let (host, stranger) = (open(&options()), UdpSocket::bind("127.0.0.1:0").unwrap());
    let datagrams = [vec![], vec![1], vec![2; 65_507]];
    for datagram in &datagrams {
        stranger.send_to(datagram, socket_address(&*host)).unwrap();
    }
    let mut heard = receive(&*host, 3);
    heard.sort();
    assert_eq!(heard, datagrams);
}

#[test]
fn offload_that_the_kernel_refuses_gives_way_to_plain_datagrams() {
    let hosts = open_all(&options(), 2);
    let (to, bytes) = (hosts[1].address(), [9; 2000]);
    // No kernel segments one packet into 200.
    let transmit = Transmit { to: Destination::Host(&to), bytes: &bytes, segment: 10 };
    for _ in 0..2 {
        assert_eq!(hosts[0].send(&[transmit]), 1);
        assert_eq!(receive(&*hosts[1], 200).concat(), bytes);
    }
    assert_eq!(dropped(&*hosts[0], "send_failed"), 0);
}

#[test]
fn a_busy_port_is_named_and_a_retry_works() {
    let squatter = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = squatter.local_addr().unwrap();
    let error = refusal(|o| o.port = Some(address.port()));
    assert!(error.contains(&format!("bind {address}")), "{error}");
    drop(squatter);
    assert_eq!(socket_address(&*open(&with(|o| o.port = Some(address.port())))), address);
}

#[test]
fn a_busy_group_port_is_named_and_a_retry_works() {
    let squatter = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = squatter.local_addr().unwrap().port();
    let hosts = open_all(&with(|o| o.group = Some(([239, 196, 3, 0], port).into())), 2);
    let error = hosts[1].join(ChannelId(0)).err().unwrap().to_string();
    assert!(error.contains(&format!("port {port}")), "{error}");
    drop(squatter);
    let _joined = hosts[1].join(ChannelId(0)).unwrap();
    send(&*hosts[0], Destination::Channel(ChannelId(0)), b"now");
    assert_eq!(receive(&*hosts[1], 1), [b"now"]);
}

#[test]
fn a_peer_listed_by_name_alone_is_found_on_the_cluster_s_ports() {
    let mut options = with(|o| (o.multicast, o.port) = (false, None));
    let listed = open(&options);
    options.peers = vec!["localhost".into()];
    let newcomer = open(&options);
    assert!(newcomer.seeds().contains(&listed.address()));
    assert!(!newcomer.seeds().contains(&newcomer.address()));
    assert!(newcomer.limits().point_to_point);
}

#[test]
fn hosts_beyond_the_cluster_s_ports_take_any_port() {
    let hosts = open_all(&with(|o| o.port = None), 6);
    assert!(socket_address(&*hosts[0]).port() < 30_000);
    assert!(socket_address(&*hosts[5]).port() >= 30_000);
}

#[test]
fn a_wrong_setting_is_named_with_what_would_be_right() {
    let group = |text: &str| Some(text.parse::<SocketAddr>().unwrap());
    for (error, expected) in [
        (refusal(|o| o.interface = Some("eth77".into())), &["\"eth77\"", "lo (127.0.0.1)"][..]),
        (refusal(|o| o.channels = 0), &["channels is 0", "4096"]),
        (refusal(|o| o.mtu = Some(100)), &["mtu is 100", "640"]),
        (refusal(|o| o.mtu = Some(100_000)), &["mtu is 100000", "of lo"]),
        (refusal(|o| o.group = group("127.0.0.1:9")), &["127.0.0.1:9", "such as 239."]),
        (refusal(|o| o.group = group("239.255.255.250:9")), &["64 more"]),
        (refusal(|o| o.peers = vec!["192.0.2.1".into()]), &["192.0.2.1", "set `interface`"]),
        (refusal(|o| o.peers = vec!["::1".into()]), &["::1", "no IPv4 address"]),
    ] {
        assert!(expected.iter().all(|part| error.contains(part)), "{error}");
    }
}
