//! libfabric and verbs. The modules named `guest_*` need the two devices of `.ci/guest/run.sh`.

// Brings its unit tests along, so that one binary holds all that needs the feature.
#[path = "../../src/rdma/wire.rs"]
#[allow(dead_code, reason = "only its tests are wanted")]
mod wire;

use std::time::Duration;

use gak::ChannelId;
use gak_channels::conformance::Hosts;
use gak_channels::{Destination, Transmit};
use gak_fabrics::FabricKind::{self, Libfabric, Verbs};
use gak_fabrics::FabricOptions;

use crate::support::{
    dropped, open, open_all, options, poll, receive, send, socket_address, until,
};

fn over(kind: FabricKind, provider: Option<&str>) -> FabricOptions {
    let mut options = options();
    (options.kind, options.provider, options.channels) = (kind, provider.map(Into::into), 8);
    options
}

/// Hosts take turns between the guest's devices, so traffic crosses the link and also stays on one.
fn in_guest(mut options: FabricOptions, hosts: usize) -> Hosts {
    let on = |interface: &&str| {
        options.interface = Some((*interface).into());
        open(&options)
    };
    ["v0", "v1"].iter().cycle().take(hosts).map(on).collect()
}

fn refusal(options: &FabricOptions) -> String {
    gak_fabrics::open(options).err().expect("a refusal").to_string()
}

macro_rules! conformance {
    ($($name:ident $(#[$attribute:meta])*: $open:expr;)*) => {$(
        mod $name {
            use super::*;
            const OPEN: fn(usize) -> Hosts = $open;
            gak_channels::fabric_suite!($(#[$attribute])* OPEN);
            gak_channels::channel_suite!($(#[$attribute])* OPEN);
        }
    )*};
}

conformance! {
    libfabric_tcp: |hosts| open_all(&over(Libfabric, Some("tcp;ofi_rxm")), hosts);
    libfabric_shm: |hosts| open_all(&over(Libfabric, Some("shm")), hosts);
    guest_libfabric_verbs #[ignore = "needs Soft-RoCE"]:
        |hosts| in_guest(over(Libfabric, Some("verbs;ofi_rxm")), hosts);
    guest_verbs #[ignore = "needs Soft-RoCE"]: |hosts| in_guest(over(Verbs, None), hosts);
}

mod guest_verbs_point_to_point {
    use super::*;

    fn open(hosts: usize) -> Hosts {
        let mut options = over(Verbs, None);
        options.multicast = false;
        let hosts = in_guest(options, hosts);
        assert!(hosts[0].limits().point_to_point);
        hosts
    }
    gak_channels::fabric_suite!(
        #[ignore = "needs Soft-RoCE"]
        open
    );
}

mod guest_limits {
    use super::*;

    #[test]
    #[ignore = "needs Soft-RoCE"]
    fn a_datagram_over_the_mtu_is_counted_and_not_sent() {
        let hosts = in_guest(over(Verbs, None), 2);
        assert!(!hosts[0].limits().point_to_point);
        let (longest, address) = (hosts[0].max_datagram(), hosts[1].address());
        assert_eq!(longest, 1024 - 8);
        for len in [longest + 1, longest] {
            send(&*hosts[0], Destination::Host(&address), &vec![1; len]);
        }
        assert_eq!(receive(&*hosts[1], 1), [vec![1; longest]]);
        assert_eq!(dropped(&*hosts[0], "rdma_unsendable"), 1);
    }

    #[test]
    #[ignore = "needs Soft-RoCE"]
    fn an_interface_without_a_device_lists_those_that_have_one() {
        let error = refusal(&over(Verbs, None));
        assert!(error.contains("rxe0 on v0, rxe1 on v1"), "{error}");
    }
}

#[test]
fn verbs_on_loopback_says_what_to_do() {
    let error = refusal(&over(Verbs, None));
    assert!(error.contains("rdma link add") || error.contains("set `interface`"), "{error}");
}

#[test]
fn a_wrong_provider_lists_the_right_ones() {
    let error = refusal(&over(Libfabric, Some("pigeon")));
    assert!(error.contains("\"pigeon\"") && error.contains("tcp;ofi_rxm"), "{error}");
}

#[test]
fn libfabric_is_point_to_point_and_on_loopback_by_default() {
    let host = open(&over(Libfabric, None));
    assert!(host.limits().point_to_point && socket_address(&*host).ip().is_loopback());
}

#[test]
fn without_ip_multicast_hosts_find_each_other_from_a_list_of_peers() {
    let mut options = over(Libfabric, None);
    options.multicast = false;
    let first = open(&options);
    options.peers = vec![socket_address(&*first).to_string()];
    let second = open(&options);
    send(&*second, Destination::Host(&second.seeds()[0]), b"hello");
    assert_eq!(receive(&*first, 1), [b"hello"]);

    let _member = first.join(ChannelId(3)).unwrap();
    until(|| {
        send(&*second, Destination::Channel(ChannelId(3)), b"fanned out");
        !poll(&*first).is_empty()
    });
}

#[test]
fn hosts_on_different_providers_count_each_other_as_foreign() {
    let mut options = over(Libfabric, Some("shm"));
    let first = open(&options);
    options.provider = None;
    let _second = open(&options);
    until(|| poll(&*first).is_empty() && dropped(&*first, "rdma_foreign") > 0);
}

#[test]
fn what_waits_for_a_dead_peer_is_dropped_at_a_deadline() {
    let mut hosts = open_all(&over(Libfabric, None), 2);
    let dead = hosts.pop().unwrap().address();
    until(|| {
        hosts[0].send(&[Transmit::one(Destination::Host(&dead), b"anyone?")]);
        hosts[0].receive(Duration::from_millis(50), &mut |_| panic!("nobody is left to answer"));
        dropped(&*hosts[0], "rdma_dead_peer") > 1
    });
}

#[test]
fn a_host_that_restarts_on_its_address_is_reached_again() {
    let mut options = over(Libfabric, None);
    let (sender, first) = (open(&options), open(&options));
    let address = first.address();
    send(&*sender, Destination::Host(&address), b"first");
    assert_eq!(receive(&*first, 1), [b"first"]);
    options.port = Some(socket_address(&*first).port());
    drop(first);
    let second = open(&options);
    until(|| {
        send(&*sender, Destination::Host(&address), b"second");
        !poll(&*second).is_empty()
    });
}

#[test]
fn a_live_host_that_was_forgotten_is_reached_again() {
    for provider in ["tcp;ofi_rxm", "shm"] {
        let hosts = open_all(&over(Libfabric, Some(provider)), 2);
        for _ in 0..3 {
            for (from, to) in [(1, 0), (0, 1)] {
                until(|| {
                    send(&*hosts[from], Destination::Host(&hosts[to].address()), b"still here");
                    poll(&*hosts[from]);
                    !poll(&*hosts[to]).is_empty()
                });
            }
            hosts[0].forget(&hosts[1].address());
        }
    }
}
