use gak::HostId;
use gak::queueing::{Connection, Model, ModelError, Outcome, Scheme, random_connections};

use crate::support::hosts;

fn connection(sender: u16, receivers: impl IntoIterator<Item = u16>, rate: f64) -> Connection {
    Connection { sender: HostId(sender), receivers: hosts(receivers), rate }
}

fn evaluate(connections: &[Connection], scheme: Scheme, groups: usize) -> Outcome {
    Model::default().evaluate(connections, scheme, groups).unwrap()
}

#[test]
fn a_grouped_message_takes_30_ms_and_unicast_copies_leave_10_ms_apart() {
    let lone = [connection(0, 1..=3, 5.0)];
    let seen = |scheme| {
        let outcome = evaluate(&lone, scheme, 1);
        (outcome.delivery_ms, outcome.delivered, outcome.extraneous)
    };
    assert_eq!(seen(Scheme::PointToPoint), (40.0, 150, 0));
    assert_eq!(seen(Scheme::Broadcast), (30.0, 150, 300));
    assert_eq!([seen(Scheme::Loc), seen(Scheme::Irloc)], [(30.0, 150, 0); 2]);
}

#[test]
fn a_slow_link_delays_only_its_own_pair() {
    let mut model = Model::default();
    model.links_ms.insert((HostId(0), HostId(2)), 110);
    let outcome = model.evaluate(&[connection(0, 1..=2, 5.0)], Scheme::Loc, 1).unwrap();
    assert_eq!(outcome.delivery_ms, (30.0 + 130.0) / 2.0);
}

#[test]
fn a_sender_fails_when_its_copies_take_over_a_second_a_second() {
    let overloaded =
        |rate| evaluate(&[connection(0, 1..=4, rate)], Scheme::PointToPoint, 0).sender_overloaded;
    assert_eq!([overloaded(25.0), overloaded(26.0)], [false, true]);
}

#[test]
fn broadcast_drowns_receivers_that_groups_would_spare() {
    let sides = [connection(0, 1..=4, 80.0), connection(5, 6..=9, 80.0)];
    let broadcast = evaluate(&sides, Scheme::Broadcast, 2);
    assert!(broadcast.receiver_overloaded && !broadcast.sender_overloaded);
    // 160 arrive each second and 100 are served, so 600 wait at the end, and on average for 3 s.
    assert!(
        broadcast.longest_queue.abs_diff(600) < 5 && (broadcast.delivery_ms - 3030.0).abs() < 20.0,
        "{broadcast:?}"
    );
    assert!(broadcast.late > broadcast.delivered / 2);
    assert!(evaluate(&sides, Scheme::Loc, 2).rank(&broadcast).is_lt());
}

#[test]
fn loc_follows_a_members_connections_but_irloc_weighs_the_harm() {
    let chain = [connection(0, 1..=4, 10.0), connection(4, 5..=6, 10.0)];
    // On one group, 5 and 6 hear the first connection, and 0 to 3 the second.
    assert_eq!(evaluate(&chain, Scheme::Loc, 1).extraneous, 600);
    assert_eq!(evaluate(&chain, Scheme::Irloc, 1).extraneous, 0);
    let alike = [connection(0, 1..=4, 10.0), connection(9, 1..=3, 10.0)];
    assert_eq!(evaluate(&alike, Scheme::Irloc, 1).extraneous, 100);
}

#[test]
fn a_group_never_takes_more_than_a_host_can_receive() {
    let heavy = [connection(0, 1..=4, 60.0), connection(4, [5], 60.0)];
    assert_eq!(evaluate(&heavy, Scheme::Loc, 1).extraneous, 0);
    let busy_host =
        [connection(0, 1..=4, 30.0), connection(9, 1..=3, 20.0), connection(8, [4], 60.0)];
    assert_eq!(evaluate(&busy_host, Scheme::Irloc, 1).extraneous, 0);
}

#[test]
fn every_scheme_delivers_every_message_and_none_beats_the_floor() {
    for seed in 0..20 {
        let connections = random_connections(10, 6, 1..=40, seed);
        let wanted: f64 =
            connections.iter().map(|one| 10.0 * one.rate * one.receivers.len() as f64).sum();
        for scheme in [Scheme::PointToPoint, Scheme::Broadcast, Scheme::Loc, Scheme::Irloc] {
            let outcome = evaluate(&connections, scheme, 2);
            assert!(
                outcome.delivered as f64 == wanted && outcome.delivery_ms >= 30.0,
                "seed {seed}: {outcome:?}"
            );
        }
    }
}

#[test]
fn connections_that_make_no_sense_are_refused() {
    let error = |connection| Model::default().evaluate(&[connection], Scheme::Loc, 1).unwrap_err();
    assert_eq!(error(connection(0, [10], 1.0)), ModelError::NoSuchHost(1, HostId(10), 10));
    assert_eq!(error(connection(0, [0, 1], 1.0)), ModelError::Receivers(1));
    assert_eq!(error(connection(0, [1], 0.0)), ModelError::Rate(1, 0.0));
    assert!(matches!(error(connection(0, [1], 1e9)), ModelError::TooLarge(_)));
}
