//! Reliable and large updates, through a network that loses datagrams.

use std::time::Duration;

use gak_rig::Rig;

use crate::harness::{Stream, config, start_all, until};

#[test]
#[ignore = "needs root: network namespaces"]
fn a_hundred_thousand_arrive_in_order_through_heavy_loss_while_the_map_changes() {
    let (mut config, rig) = (config(), Rig::builder(4).segmented().build());
    (config.gak, config.replan_interval) = (Some("shuffle".into()), Duration::from_millis(500));
    let members = start_all(&rig, &config);
    members[1..].iter().for_each(|member| member.subscribe(0..4));
    rig.hosts().iter().for_each(|host| host.set_loss(0.2));

    let maps_before = members[0].report().stats.totals.maps;
    members[0].publish(Stream {
        count: Some(100_000),
        per_second: 12_000.0,
        ..Stream::reliable(0..4)
    });
    let publisher = members[0].finish();
    assert_eq!(publisher.sent.values().sum::<u64>(), 100_000);
    assert!(publisher.stats.totals.maps >= maps_before + 3);
    assert!(publisher.stats.totals.retransmissions > 10_000);
    for member in &members[1..] {
        member.assert_complete(&publisher, 0..4);
        assert!(member.report().on_channels() > 0);
    }
}

#[test]
#[ignore = "needs root: network namespaces"]
fn large_updates_arrive_whole_or_not_at_all_without_ip_fragments() {
    for (mtu, ipv6) in [(1280, true), (1280, false), (1500, false), (9000, false)] {
        let (mut config, rig) = (config(), Rig::builder(3).mtu(mtu).segmented());
        let rig = if ipv6 { rig.ipv6() } else { rig }.build();
        (config.ipv6, config.gak) = (ipv6, Some("broadcast".into()));
        let members = start_all(&rig, &config);
        members[1..].iter().for_each(|member| member.subscribe(0..2));
        rig.hosts().iter().for_each(|host| host.set_loss(0.05));

        // About half of the best-effort ones lose a fragment.
        let bytes = 12 * mtu;
        members[0].publish(Stream { bytes, count: Some(100), ..Stream::best_effort(0..1) });
        members[0].publish(Stream { bytes: 1 << 20, count: Some(2), ..Stream::reliable(1..2) });
        let publisher = members[0].finish();
        for member in &members[1..] {
            member.assert_complete(&publisher, [1]);
            until("some arrive", || (1..100).contains(&member.report().received_on(0)));
        }
        let sent = rig.host(0).counters();
        assert!(
            sent.tx_bytes / sent.tx_packets > mtu as u64 / 2,
            "MTU {mtu} is not used: {sent:?}"
        );
        assert!(rig.hosts().iter().all(|host| host.counters().fragments == 0));
        assert_eq!(publisher.dropped("over_mtu"), 0);
    }
}
