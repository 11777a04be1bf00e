//! Clusters form on the kinds of network that users have.

use gak_rig::{INTERFACE, Rig};

use crate::harness::{Member, Stream, await_cluster, config, start_all, until};

/// Every member publishes, and gets everything from every other.
fn assert_all_hear_all(members: &[Member]) {
    members.iter().for_each(|member| member.subscribe(0..2));
    for member in members {
        member.publish(Stream { count: Some(100), ..Stream::best_effort(0..1) });
        member.publish(Stream { count: Some(100), ..Stream::reliable(1..2) });
    }
    for publisher in members.iter().map(Member::finish) {
        members.iter().for_each(|member| member.assert_complete(&publisher, 0..2));
    }
}

#[test]
#[ignore = "needs root: network namespaces"]
fn a_cluster_runs_on_ipv6_with_global_or_only_link_local_addresses() {
    let (mut config, rig) = (config(), Rig::builder(3).ipv6().build());
    (config.ipv6, config.gak) = (true, Some("round-robin".into()));
    for addresses in ["-4 address flush", "-6 address flush scope global"] {
        rig.hosts().iter().for_each(|host| host.configure(&format!("{addresses} dev {INTERFACE}")));
        let members = start_all(&rig, &config);
        assert_all_hear_all(&members);
        assert!(members.iter().all(|member| member.report().on_channels() > 0));
    }
}

#[test]
#[ignore = "needs root: network namespaces"]
fn without_multicast_a_cluster_forms_from_one_listed_peer() {
    // Whether or not the hosts have been told that there is none.
    for (multicast, ipv6) in [(false, false), (true, false), (false, true)] {
        let (mut config, rig) = (config(), Rig::builder(3).ipv6().build());
        rig.hosts().iter().for_each(gak_rig::Host::block_multicast);
        let seed = rig.host(0);
        let peer = if ipv6 { seed.ip6().to_string() } else { seed.ip().to_string() };
        (config.multicast, config.ipv6, config.peers) = (multicast, ipv6, vec![peer]);
        // The listed peer starts last, and shares its machine with another host.
        let members = [1, 2, 0, 0].map(|host| Member::on(rig.host(host), &config));
        await_cluster(&members);
        assert_all_hear_all(&members);
    }
}

#[test]
#[ignore = "needs root: network namespaces"]
fn the_chosen_interface_is_used_though_the_routes_prefer_a_container_bridge() {
    let (mut config, rig) = (config(), Rig::new(2));
    for step in [
        "link add docker0 up type bridge",
        "address add 10.78.0.1/16 dev docker0",
        "route add default dev docker0",
        "route add 224.0.0.0/4 dev docker0",
    ] {
        rig.host(0).configure(step);
    }
    config.gak = Some("broadcast".into());
    let mut by_address = config.clone();
    by_address.interface = Some(rig.host(0).ip().to_string());
    let members = [(0, &config), (0, &by_address), (1, &config)];
    let members = members.map(|(host, config)| Member::on(rig.host(host), config));
    await_cluster(&members);
    assert_all_hear_all(&members);
    for member in &members {
        assert!(member.report().on_channels() > 0);
        assert!(member.log().contains(&format!("interface=\"{INTERFACE}\"")));
    }

    config.interface = Some("rig7".into());
    let error = rig.host(0).run(|| gak_node::Node::join(&config)).unwrap_err().to_string();
    assert!(["rig7", INTERFACE, "lo"].iter().all(|name| error.contains(name)), "{error}");
}

#[test]
#[ignore = "needs root: network namespaces"]
fn with_no_interface_set_nothing_leaves_the_machine() {
    let (mut config, rig) = (config(), Rig::new(1));
    let host = rig.host(0);
    host.configure(&format!("route add default dev {INTERFACE}"));
    (config.interface, config.gak) = (None, Some("broadcast".into()));
    let before = host.counters().tx_packets;
    let members = [(); 2].map(|()| Member::on(host, &config));
    await_cluster(&members);
    assert_all_hear_all(&members);
    until("multicast is in use", || members[1].report().on_channels() > 0);
    // The rig's own probe may still be repeating its leave.
    assert!(host.counters().tx_packets <= before + 3);
    let group = gak_fabrics::Footprint::of(&config.fabric_options().unwrap()).unwrap().control;
    assert!(rig.memberships().iter().all(|(_, joined)| *joined != group.ip()));
}
