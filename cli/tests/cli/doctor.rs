use std::process::Command;

use gak_rig::{Host, INTERFACE, Rig};
use serde_json::Value;

use crate::harness::{Finished, Running, run, unique_cluster};

/// Asserts that a check came out so, with these words in what it saw or in its fix.
#[track_caller]
fn assert_found(finished: &Finished, check: &str, verdict: &str, words: &[&str]) {
    let report: Value = serde_json::from_str(&finished.stdout).expect(&finished.stderr);
    let findings = report["findings"].as_array().unwrap();
    let found = findings.iter().any(|finding| {
        let text = format!("{} {}", finding["detail"], finding["fix"]);
        finding["check"] == check
            && finding["verdict"] == verdict
            && words.iter().all(|word| text.contains(word))
    });
    assert!(found, "no {check} {verdict} with {words:?} in {report:#}");
    let failed = findings.iter().any(|finding| finding["verdict"] == "fail");
    assert_eq!(finished.status.success(), !failed);
}

#[test]
fn by_default_it_checks_loopback() {
    let cluster = unique_cluster();
    let finished = run(&["doctor", "--json", "--wait", "1", "--cluster", &cluster]);
    assert_found(&finished, "interface", "ok", &["this machine only"]);
    assert_found(&finished, "multicast", "ok", &[]);
    assert_found(&finished, "groups", "ok", &["64"]);
    finished.success();
}

#[test]
fn a_wrong_interface_is_named_beside_the_right_ones() {
    let finished = run(&["doctor", "--json", "--interface", "missing7"]);
    assert_found(&finished, "interface", "fail", &["missing7", "127.0.0.1"]);
}

fn doctor(host: &Host, flags: &[&str]) -> Command {
    let mut command = host.command(env!("CARGO_BIN_EXE_gak"));
    command.args(["doctor", "--json"]).args(flags).env("GAK_INTERFACE", INTERFACE);
    command
}

fn alone(host: &Host, flags: &[&str]) -> Finished {
    Running::start(doctor(host, flags).args(["--wait", "1"])).finish()
}

/// Doctors on hosts 0 and 1 at once, each with the other as its peer.
fn pair(rig: &Rig, ipv6: bool) -> [Finished; 2] {
    let start = |own, other| {
        let other = rig.host(other);
        let peer = if ipv6 { other.ip6().to_string() } else { other.ip().to_string() };
        let flags = ["--wait", "60", "--peer", &peer, "--set", &format!("ipv6={ipv6}")];
        Running::start(&mut doctor(rig.host(own), &flags))
    };
    [start(0, 1), start(1, 0)].map(Running::finish)
}

fn shell(host: &Host, script: &str) {
    assert!(host.command("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}

fn firewall(host: &Host, hook: &str, condition: &str) {
    let chain = format!("chain own {{ type filter hook {hook} priority 0; {condition} drop; }}");
    shell(host, &format!("nft 'table inet own {{ {chain}; }}'"));
}

#[test]
#[ignore = "needs root: network namespaces"]
fn a_healthy_network_passes_over_both_ip_versions() {
    let rig = Rig::builder(2).mtu(9000).ipv6().build();
    for finished in [false, true].into_iter().flat_map(|ipv6| pair(&rig, ipv6)) {
        assert_found(&finished, "multicast", "ok", &["to and from"]);
        assert_found(&finished, "mtu", "ok", &["9000", "to and from"]);
        finished.success();
    }
}

#[test]
#[ignore = "needs root: network namespaces"]
fn each_fault_of_an_interface_is_told_from_the_others() {
    let rig = Rig::new(1);
    let host = rig.host(0);
    assert_found(&alone(host, &["--set", "mtu=9000"]), "mtu", "fail", &["carries only 1500"]);
    host.configure("link set rig0 multicast off");
    assert_found(&alone(host, &[]), "interface", "warn", &["ip link set rig0 multicast on"]);
    host.configure("address flush dev rig0");
    assert_found(&alone(host, &[]), "interface", "fail", &["no IPv4 address"]);
    host.configure("link set rig0 down");
    assert_found(&alone(host, &[]), "interface", "fail", &["ip link set rig0 up"]);
    host.configure("link add loose up type veth peer name unplugged");
    assert_found(&alone(host, &["--interface", "loose"]), "interface", "fail", &["no carrier"]);
}

#[test]
#[ignore = "needs root: network namespaces"]
fn multicast_lost_one_way_is_named_with_its_direction_at_both_ends() {
    let rig = Rig::new(2);
    let (sender, deaf) = (rig.host(0).ip(), rig.host(1).ip());
    firewall(rig.host(1), "input", &format!("ip saddr {sender} meta pkttype multicast"));
    let [first, second] = pair(&rig, false);
    assert_found(&first, "multicast", "fail", &[&format!("from here to {deaf}")]);
    assert_found(&second, "multicast", "fail", &[&format!("from {sender} to here")]);
}

#[test]
#[ignore = "needs root: network namespaces"]
fn a_firewall_on_this_host_is_found_without_a_peer() {
    let rig = Rig::new(2);
    rig.host(0).block_multicast();
    assert_found(&alone(rig.host(0), &[]), "multicast", "fail", &["firewall drops"]);
    firewall(rig.host(1), "output", "ip daddr 224.0.0.0/4");
    assert_found(&alone(rig.host(1), &[]), "multicast", "fail", &["refuse to send"]);
}

#[test]
#[ignore = "needs root: network namespaces"]
fn unequal_mtus_are_told_from_a_path_that_drops_large_packets() {
    let rig = Rig::builder(2).mtu(9000).build();
    firewall(rig.host(1), "input", "meta length gt 1500");
    assert_found(&pair(&rig, false)[0], "mtu", "fail", &["9000 bytes do not pass from here"]);
    rig.host(1).configure("link set rig0 mtu 1400");
    assert_found(&pair(&rig, false)[0], "mtu", "fail", &["set mtu = 1400"]);
}

#[test]
#[ignore = "needs root: network namespaces"]
fn blocked_unicast_is_told_from_a_silent_peer() {
    let rig = Rig::new(2);
    let peer = rig.host(1).ip().to_string();
    assert_found(&alone(rig.host(0), &["--peer", &peer]), "unicast", "fail", &["does not answer"]);
    firewall(rig.host(1), "input", "meta l4proto udp meta pkttype host");
    assert_found(&pair(&rig, false)[0], "unicast", "fail", &["unicast does not pass"]);
}

#[test]
#[ignore = "needs root: network namespaces"]
fn nothing_leaves_by_an_interface_that_was_not_named() {
    let rig = Rig::new(2);
    let (host, peer) = (rig.host(0), rig.host(1).ip().to_string());
    shell(host, "ip link add side up type veth peer name end; ip link set end up");
    host.configure("address add 10.99.0.1/24 dev side");
    firewall(host, "output", "oifname rig0 meta l4proto udp counter");
    let from_loopback = alone(host, &["--interface", "lo", "--peer", &peer]);
    assert_found(&from_loopback, "unicast", "fail", &["out of reach from loopback"]);
    alone(host, &["--interface", "side", "--peer", &peer]);
    shell(host, "nft list ruleset | grep -q 'packets 0 '");
    alone(host, &["--peer", &peer]);
    shell(host, "nft list ruleset | grep -q 'packets [1-9]'");
}

#[test]
#[ignore = "needs root: network namespaces"]
fn a_limit_on_groups_is_named() {
    let rig = Rig::new(1);
    shell(rig.host(0), "echo 0 > /proc/sys/net/ipv4/igmp_max_memberships");
    assert_found(&alone(rig.host(0), &[]), "groups", "fail", &["igmp_max_memberships is 0"]);
}

#[test]
#[ignore = "needs root: network namespaces"]
fn a_querier_is_missed_only_after_its_interval() {
    let rig = Rig::new(1);
    let host = rig.host(0);
    // A switch of the host's own, whose querier asks every second once it is on.
    shell(
        host,
        "ip link add switch up type bridge mcast_igmp_version 3 mcast_query_interval 100 \
           mcast_startup_query_interval 100
         ip link add near up type veth peer name far
         ip link set far master switch up
         ip address add 10.99.0.1/24 dev near",
    );
    let listen = |interval| {
        let flags = ["--interface", "near", "--wait", "2.5", "--query-interval", interval];
        Running::start(&mut doctor(host, &flags)).finish()
    };
    assert_found(&listen("125"), "querier", "skip", &["--wait 130"]);
    assert_found(&listen("2"), "querier", "warn", &["no IGMP querier", "mcast_querier 1"]);
    host.configure("link set switch type bridge mcast_querier 1");
    assert_found(&listen("2"), "querier", "ok", &["heard"]);
}
