//! Traffic that is not the cluster's own, on loopback.

use gak_channels::{Destination, Transmit};
use gak_node::ChannelId;

use crate::harness::{Member, Stream, await_cluster, config, until};

#[test]
fn junk_is_counted_and_logged_once_and_disturbs_nothing() {
    let mut config = config();
    (config.interface, config.port) = (None, Some(0));
    let members = [(); 2].map(|()| Member::on_loopback(&config));
    let stranger = gak_fabrics::open(&config.fabric_options().unwrap()).unwrap();
    let _control = stranger.join(ChannelId::CONTROL).unwrap();
    members[1].subscribe([0]);
    members[0].publish(Stream::reliable(0..1));

    let mut genuine = Vec::new();
    until("a frame is overheard", || {
        stranger.receive(Default::default(), &mut |received| genuine = received.bytes.to_vec());
        !genuine.is_empty()
    });
    let mut random = fastrand::Rng::with_seed(1);
    let noise = (0..100).map(|n| (0..n * 14).map(|_| random.u8(..)).collect::<Vec<_>>());
    let truncated = (0..genuine.len().min(40)).map(|len| genuine[..len].to_vec());
    let junk: Vec<_> = noise.chain(truncated).collect();
    for datagram in &junk {
        stranger.send(&[Transmit::one(Destination::Channel(ChannelId::CONTROL), datagram)]);
    }
    until("the junk is counted", || {
        let report = members[1].report();
        report.dropped("malformed") + report.dropped("foreign_cluster") == junk.len() as u64
    });
    members[1].assert_complete(&members[0].finish(), [0]);
    assert!((1..10).contains(&members[1].log().matches("dropped a datagram").count()));
}

#[test]
fn two_clusters_on_the_same_groups_and_port_stay_apart() {
    let group = ([239, 196, fastrand::u8(4..), 0], fastrand::u16(30_000..32_000)).into();
    let clusters = [config(), config()].map(|mut config| {
        (config.group, config.gak) = (Some(group), Some("broadcast".into()));
        let members = [(); 2].map(|()| Member::on_loopback(&config));
        await_cluster(&members);
        members[1].subscribe([0]);
        members[0].publish(Stream::reliable(0..1));
        members
    });
    for [_, subscriber] in &clusters {
        until("the other cluster is heard", || subscriber.report().dropped("foreign_cluster") > 50);
    }
    for [publisher, subscriber] in &clusters {
        let publisher = publisher.finish();
        subscriber.assert_complete(&publisher, [0]);
        assert_eq!(subscriber.report().received_on(0), publisher.sent[&0]);
    }
}
