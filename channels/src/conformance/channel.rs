//! Checks of channels. Each panics if the fabric fails it.
#![allow(missing_docs, reason = "the name of each check says what it checks")]

use std::time::Duration;

use gak::ChannelId;

use super::Hosts;
use super::cluster::{Cluster, pattern};
use crate::{Destination, Transmit};

const FIRST: ChannelId = ChannelId(0);
const SECOND: ChannelId = ChannelId(1);

pub fn every_member_hears_a_sender_that_has_not_joined(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(3));
    let _members = [1, 2].map(|host| cluster.join(host, FIRST, 0));
    let segment = cluster.hosts[0].max_datagram();
    let bytes = pattern((3 * segment + 5).min(Transmit::MAX_BYTES), 1);
    let transmit = Transmit { to: Destination::Channel(FIRST), bytes: &bytes, segment };
    cluster.send(0, &[transmit]);
    for host in [1, 2] {
        cluster.expect(host, &transmit.datagrams().collect::<Vec<_>>());
    }
    cluster.expect(0, &[]);
}

pub fn the_control_channel_is_apart_from_the_data_channels(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(3));
    let last = ChannelId(cluster.hosts[0].limits().channels - 1);
    let _control = cluster.join(1, ChannelId::CONTROL, 0);
    let _data = [FIRST, last].map(|channel| cluster.join(2, channel, 0));
    cluster.send_on(0, ChannelId::CONTROL, b"control");
    cluster.send_on(0, FIRST, b"first");
    cluster.send_on(0, last, b"last");
    cluster.expect(1, &[b"control"]);
    cluster.expect(2, &[b"first", b"last"]);
}

pub fn a_channel_not_joined_is_not_received(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(3));
    let _members = [cluster.join(1, FIRST, 0), cluster.join(2, SECOND, 0)];
    cluster.send_on(0, FIRST, b"first");
    cluster.send_on(0, SECOND, b"second");
    cluster.send_on(0, ChannelId(2), b"nobody's");
    cluster.expect(1, &[b"first"]);
    cluster.expect(2, &[b"second"]);
}

pub fn leaving_stops_one_host_and_rejoining_resumes(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(3));
    let [leaver, _stayer] = [1, 2].map(|host| cluster.join(host, FIRST, 0));
    drop(leaver);
    cluster.send_on(0, FIRST, b"while away");
    cluster.expect(2, &[b"while away"]);
    cluster.expect(1, &[]);
    let _again = cluster.join(1, FIRST, 0);
    cluster.send_on(0, FIRST, b"back");
    cluster.expect(1, &[b"back"]);
}

pub fn a_renewed_membership_goes_on(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(2));
    let mut member = cluster.join(1, FIRST, 0);
    member.renew().expect("renew");
    cluster.probe(0, Destination::Channel(FIRST), 1);
    cluster.send_on(0, FIRST, b"once");
    cluster.expect(1, &[b"once"]);
}

pub fn a_channel_beyond_the_limit_is_refused(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(2));
    let beyond = ChannelId(cluster.hosts[0].limits().channels);
    assert!(cluster.hosts[1].join(beyond).is_err());
    let _member = cluster.join(1, FIRST, 0);
    cluster.send_on(0, beyond, b"nowhere");
    cluster.send_on(0, FIRST, b"somewhere");
    cluster.expect(1, &[b"somewhere"]);
}

pub fn the_sink_may_join_and_leave(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(2));
    let mut member = cluster.join(1, FIRST, 0);
    let mover = cluster.hosts.remove(1);
    cluster.send_on(0, FIRST, b"move");
    cluster.until("the host has moved", |_| {
        mover.receive(Duration::from_millis(1), &mut |received| {
            if received.datagrams().any(|datagram| datagram == b"move") {
                member = mover.join(SECOND).expect("join");
            }
        });
        member.id() == SECOND
    });
    cluster.hosts.push(mover);
    cluster.probe(0, Destination::Channel(SECOND), 1);
    cluster.send_on(0, FIRST, b"first");
    cluster.send_on(0, SECOND, b"second");
    cluster.expect(1, &[b"second"]);
}
