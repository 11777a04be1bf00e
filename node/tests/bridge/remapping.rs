//! Maps change under steady traffic, and the switch sends each host only its own.

use std::time::Duration;

use gak_rig::Rig;

use crate::harness::{Member, Stream, config, start_all, until};

#[test]
#[ignore = "needs root: network namespaces"]
fn a_hundred_maps_swaps_of_gak_and_a_killed_planner_lose_and_repeat_nothing() {
    let (mut config, rig) = (config(), Rig::new(5));
    (config.gak, config.replan_interval) = (Some("shuffle".into()), Duration::from_millis(120));
    let mut members = start_all(&rig, &config);
    // Each host wants most tags, and no two want the same ones.
    let mut wants: Vec<Vec<u64>> =
        (0..5).map(|n| (0..10).filter(|t| t % 5 != n).collect()).collect();
    members.iter().zip(&wants).for_each(|(member, tags)| member.subscribe(tags.clone()));
    for member in &members {
        member.publish(Stream::best_effort(0..7));
        member.publish(Stream { per_second: 50.0, ..Stream::reliable(7..10) });
    }
    let await_maps = |members: &[Member], more| {
        let maps = |member: &Member| member.report().stats.totals.maps;
        let goals: Vec<_> = members.iter().map(|member| maps(member) + more).collect();
        until("maps change", || members.iter().zip(&goals).all(|(m, goal)| maps(m) >= *goal));
    };

    await_maps(&members, 50);
    let gaks = ["broadcast", "cover", "round-robin", "unicast", "greedy-feedback", "shuffle"];
    for (gak, member) in gaks.into_iter().zip(members.iter().cycle()) {
        member.set_gak(gak);
        until("the GAK is swapped", || members.iter().all(|m| m.report().stats.gak == gak));
        members[0].await_updates(wants[0][0], 50);
    }
    let planner = members[0].report().stats.planner;
    let victim = members.iter().position(|m| m.report().stats.host.id == planner).unwrap();
    drop((members.remove(victim), wants.remove(victim)));
    await_maps(&members, 50);

    for publisher in members.iter().map(Member::finish).collect::<Vec<_>>() {
        assert!(publisher.on_channels() > 1000 && publisher.stats.totals.leaves > 50);
        for (member, tags) in members.iter().zip(&wants) {
            member.assert_arrived(&publisher, tags.clone());
        }
    }
}

#[test]
#[ignore = "needs root: network namespaces"]
fn a_host_that_wants_nothing_gets_no_data_by_its_interface_s_counters() {
    const BYTES: u64 = 1300;
    let (config, rig) = (config(), Rig::builder(5).segmented().build());
    let members = start_all(&rig, &config);
    let (publisher, subscriber, idle) = (&members[0], &members[1], &members[4]);
    members[1..4].iter().for_each(|member| member.subscribe([1]));
    // Bytes on the idle host's interface that its control traffic does not account for.
    let unexplained = || {
        let (bytes, totals) = (rig.host(4).counters().rx_bytes, idle.report().stats.totals);
        let ethernet_ip_and_udp = 14 + 20 + 8;
        let control =
            totals.control_bytes_received + ethernet_ip_and_udp * totals.control_receptions;
        bytes.cast_signed() - control.cast_signed()
    };

    let before = unexplained();
    publisher.publish(Stream { bytes: BYTES as usize, ..Stream::best_effort(1..2) });
    until("updates come by multicast", || subscriber.report().on_channels() > 500);
    // ARP and IGMP come to less than a single update.
    until("all is explained", || unexplained() - before < BYTES as i64);
    assert_eq!(idle.report().stats.totals.data_packets_received, 0);

    publisher.set_gak("broadcast");
    until("the same counter shows broadcast", || unexplained() - before > 50 * BYTES as i64);
    idle.assert_sound();
    subscriber.assert_complete(&publisher.finish(), [1]);
}
