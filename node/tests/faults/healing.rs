//! Multicast that breaks, and comes back.

use gak_fabrics::sim::{Outage, Preset};
use gak_node::{ChannelId, Delivery, Event};

use crate::cluster::{Cluster, ms};

fn drops(cluster: &mut Cluster, host: usize, reason: &str) -> u64 {
    cluster.stats(host).drops.iter().find(|(name, _)| name == reason).unwrap().1
}

/// Breaks multicast at many phases of the heartbeat, and sees that three seconds cure it.
fn unicast_takes_over_within_three_seconds(outage: Outage) {
    for phase_ms in (0..1000).step_by(170) {
        let mut cluster = Cluster::formed(4, "cover", 1);
        cluster.chatter(ms(2000 + phase_ms), Delivery::BestEffort);
        cluster.allow_loss();
        cluster.network.break_multicast(outage);
        cluster.checker.sound_from = cluster.now() + ms(3000);
        cluster.chatter(ms(4000), Delivery::BestEffort);
        cluster.checker.check_complete();
        assert!(drops(&mut cluster, 2, "lost") > 0, "the loss is counted");
        assert!(cluster.stats(2).channels.iter().any(|channel| channel.dead));

        cluster.network.mend_multicast(outage);
        cluster.chatter(ms(2000), Delivery::BestEffort);
        let before = cluster.totals();
        cluster.chatter(ms(500), Delivery::BestEffort);
        let after = cluster.totals() - before;
        assert_eq!(after.sends, after.updates, "one multicast serves everyone again");
        cluster.checker.check_complete();
        let events: Vec<_> = std::iter::from_fn(|| cluster.host(2).engine.next_event()).collect();
        assert!(events.iter().any(|event| matches!(event, Event::ChannelHealed(_))));
    }
}

#[test]
fn a_network_that_drops_all_multicast_is_survived() {
    unicast_takes_over_within_three_seconds(Outage::Everywhere);
}

#[test]
fn a_host_that_multicast_does_not_reach_is_served_by_unicast() {
    unicast_takes_over_within_three_seconds(Outage::To(2));
}

#[test]
fn one_senders_broken_multicast_is_noticed_though_others_are_heard() {
    unicast_takes_over_within_three_seconds(Outage::From(3));
}

#[test]
fn memberships_that_the_switch_forgets_are_renewed() {
    let mut cluster = Cluster::formed(4, "cover", 1);
    cluster.chatter(ms(2000), Delivery::BestEffort);
    cluster.allow_loss();
    cluster.network.forget_memberships();
    cluster.checker.sound_from = cluster.now() + ms(3000);
    cluster.chatter(ms(6000), Delivery::BestEffort);
    cluster.checker.check_complete();
    for stats in cluster.engines().map(|engine| engine.stats()) {
        assert!(!stats.control_channel_dead && stats.channels.iter().all(|channel| !channel.dead));
    }
    cluster.start(4);
    cluster.settle();
}

#[test]
fn reliable_updates_outlast_a_dead_channel() {
    let mut cluster = Cluster::formed(4, "broadcast", 1);
    cluster.network.break_multicast(Outage::Channel(ChannelId(0)));
    cluster.chatter(ms(4000), Delivery::Reliable);
    cluster.settle();
    cluster.checker.check_complete();
    assert!(!cluster.checker.any_loss_reported());
}

#[test]
fn the_metrics_say_which_channel_loses_packets() {
    let mut cluster = Cluster::formed(3, "round-robin", 4);
    cluster.allow_loss();
    for round in 0..100 {
        let lossy = Outage::Membership(1, ChannelId(2));
        if round % 10 == 5 {
            cluster.network.break_multicast(lossy);
        }
        (0..4).for_each(|tag| assert!(cluster.publish(0, tag, Delivery::BestEffort, 144)));
        cluster.run(ms(10));
        cluster.network.mend_multicast(lossy);
    }
    let lost: Vec<_> =
        cluster.stats(1).channels.iter().map(|channel| channel.lost_packets).collect();
    assert_eq!(lost, [0, 0, 10, 0]);
}

#[test]
fn a_cluster_without_multicast_forms_from_one_listed_peer_and_heals_a_partition() {
    let mut cluster = Cluster::new(Preset::ethernet(4), "cover", 1);
    cluster.network.break_multicast(Outage::Everywhere);
    cluster.network.set_seeds([0]);
    cluster.form(5, 1);
    cluster.chatter(ms(2000), Delivery::BestEffort);
    cluster.checker.check_complete();

    cluster.allow_loss();
    let across = || (0..2).flat_map(|a| (2..5).flat_map(move |b| [(a, b), (b, a)]));
    across().for_each(|(a, b)| cluster.network.block(a, b));
    cluster.chatter(ms(10_000), Delivery::Reliable);
    assert_eq!(cluster.engines().map(|e| e.hosts().len()).collect::<Vec<_>>(), [2, 2, 3, 3, 3]);
    across().for_each(|(a, b)| cluster.network.unblock(a, b));
    cluster.checker.sound_from = cluster.now() + ms(3000);
    cluster.chatter(ms(4000), Delivery::BestEffort);
    cluster.checker.check_complete();
    let (publisher, subscriber) = (cluster.host(0).id, cluster.host(4).id);
    assert_eq!(cluster.checker.losses(subscriber, publisher), (1000, 1000));
}
