//! A cluster with a key, on a network that it shares with hosts that lack it.

use std::path::Path;
use std::time::Duration;

use gak_channels::{Destination, Transmit};
use gak_fabrics::Key;
use gak_node::{ChannelId, Config};
use gak_rig::Rig;

use crate::harness::{Member, Stream, await_cluster, config, until};

fn with_key(config: &Config, path: &Path) -> Config {
    Key::generate().unwrap().write(path).unwrap();
    let mut config = config.clone();
    config.key_file = Some(path.into());
    config
}

#[test]
#[ignore = "needs root: network namespaces"]
fn hosts_with_no_key_or_a_wrong_one_read_inject_and_disturb_nothing() {
    let (mut open, rig, keys) = (config(), Rig::new(4), tempfile::tempdir().unwrap());
    // With broadcast, every datagram reaches the strangers.
    open.gak = Some("broadcast".into());
    let [right, wrong] = ["right", "wrong"].map(|name| with_key(&open, &keys.path().join(name)));
    let members = [0, 1].map(|host| Member::on(rig.host(host), &right));
    await_cluster(&members);
    members[1].subscribe(0..3);
    members[0].publish(Stream::best_effort(0..1));
    members[0].publish(Stream::reliable(1..2));

    let strangers = [Member::on(rig.host(2), &open), Member::on(rig.host(3), &wrong)];
    for (stranger, reason) in strangers.iter().zip(["malformed", "wrong_key"]) {
        stranger.subscribe(0..2);
        stranger.publish(Stream::reliable(2..3));
        until("the stranger hears the traffic", || stranger.report().dropped(reason) > 200);
        stranger.set_gak("round-robin");
    }
    members[1].await_updates(0, 300);

    members[1].assert_complete(&members[0].finish(), 0..2);
    for report in members.iter().map(Member::report) {
        assert!(report.dropped("unsealed") > 0 && report.dropped("wrong_key") > 0);
        assert_eq!((report.received_on(2), report.events("HostJoined")), (0, 1));
        assert_eq!(report.stats.gak, "broadcast");
    }
    for report in strangers.iter().map(Member::report) {
        assert!(
            report.stats.peers.is_empty() && report.received_on(0) + report.received_on(1) == 0
        );
    }
    let key = std::fs::read_to_string(keys.path().join("right")).unwrap();
    assert!(members.iter().all(|member| !member.log().contains(&key[10..26])));
}

#[test]
#[ignore = "needs root: network namespaces"]
fn a_recording_played_back_is_dropped_before_and_after_a_restart() {
    let (mut open, rig, keys) = (config(), Rig::new(3), tempfile::tempdir().unwrap());
    open.gak = Some("broadcast".into());
    let closed = with_key(&open, &keys.path().join("key"));
    let (tap, _joined) = rig.host(2).run(|| {
        let tap = gak_fabrics::open(&open.fabric_options().unwrap()).unwrap();
        let joined = [ChannelId::CONTROL, ChannelId(0)].map(|channel| tap.join(channel).unwrap());
        (tap, joined)
    });
    let [publisher, mut subscriber] = [0, 1].map(|host| Member::on(rig.host(host), &closed));
    subscriber.subscribe([0]);
    publisher.publish(Stream::best_effort(0..1));
    until("updates come by multicast", || subscriber.report().on_channels() > 0);
    // The subscriber may have missed what came earlier, and would then take it once.
    while tap.receive(Duration::ZERO, &mut |_| {}) > 0 {}
    subscriber.await_updates(0, 200);
    subscriber.assert_complete(&publisher.finish(), [0]);

    let mut recording = Vec::new();
    let mut record = |received: gak_channels::Received<'_>| {
        recording.extend(received.datagrams().map(<[u8]>::to_vec));
    };
    while tap.receive(Duration::ZERO, &mut record) > 0 {}
    // A sealed frame names its sender in the clear. A host ignores its own without counting them.
    recording.retain(|frame| frame[31..].starts_with(&rig.host(0).ip().octets()));
    assert!(!recording.is_empty());
    for restarted in [false, true] {
        if restarted {
            drop(subscriber);
            subscriber = Member::on(rig.host(1), &closed);
            subscriber.subscribe([0]);
        }
        let before = subscriber.report();
        for frame in &recording {
            tap.send(&[Transmit::one(Destination::Channel(ChannelId::CONTROL), frame)]);
        }
        let replayed = before.dropped("replayed") + recording.len() as u64;
        until("the replay is counted", || subscriber.report().dropped("replayed") >= replayed);
        let after = subscriber.report();
        assert_eq!(
            after.stats.totals.data_packets_received,
            before.stats.totals.data_packets_received
        );
        assert_eq!(after.received_on(0), before.received_on(0));
    }
}
