//! Reliable delivery under loss, and with subscribers that fall behind.

use gak_fabrics::sim::Preset;
use gak_node::{Delivery, MAX_PAYLOAD};

use crate::cluster::{Cluster, ms};

/// Publishes `count` updates as fast as flow control allows, and returns how long that took.
fn stream(cluster: &mut Cluster, count: usize, len: usize) -> std::time::Duration {
    let mut left = count;
    cluster.run_until(ms(60_000), |cluster| {
        left -= (0..left.min(100))
            .take_while(|_| cluster.publish(0, 0, Delivery::Reliable, len))
            .count();
        left == 0
    })
}

fn small_buffers() -> Cluster {
    let mut cluster = Cluster::new(Preset::ethernet(4), "cover", 1);
    (cluster.config.inbox_bytes, cluster.config.reliable_buffer_bytes) = (256 << 10, 512 << 10);
    cluster.config.stall_timeout = ms(1000);
    cluster.form(3, 1);
    cluster
}

#[test]
fn a_fifth_of_all_packets_lost_costs_no_update_and_few_repeats() {
    let mut cluster = Cluster::new(Preset::ethernet(4), "shuffle", 1);
    cluster.config.replan_interval = ms(50);
    cluster.form(4, 1);
    cluster.network.set_loss(0.2);
    stream(&mut cluster, 5000, 144);
    cluster.settle();
    assert_eq!(cluster.checker.deliveries, 4 * 5000);
    let totals = cluster.stats(0).totals;
    assert!(totals.maps > 5 && totals.retransmissions < 3 * 5000 / 3, "{totals:?}");
}

#[test]
fn a_lost_last_update_is_recovered() {
    let mut cluster = Cluster::formed(2, "cover", 1);
    cluster.network.block(0, 1);
    assert!(cluster.publish(0, 0, Delivery::Reliable, 8));
    cluster.run(ms(1));
    cluster.network.heal();
    assert!(cluster.run_until(ms(100), |cluster| cluster.checker.deliveries == 2) > ms(0));
}

#[test]
fn large_updates_arrive_whole_or_not_at_all() {
    for (max_datagram, len) in [(1232, 300_000), (1472, 300_000), (8972, MAX_PAYLOAD)] {
        let mut preset = Preset::ethernet(4);
        preset.max_datagram = max_datagram;
        let mut cluster = Cluster::new(preset, "cover", 1);
        cluster.form(2, 0);
        cluster.subscribe(1, 0);
        cluster.settle();
        assert!(cluster.publish(0, 0, Delivery::BestEffort, 300_000));
        cluster.settle();
        cluster.allow_loss();
        cluster.network.set_loss(0.2);
        assert!(cluster.publish(0, 0, Delivery::BestEffort, 300_000));
        stream(&mut cluster, 1, len);
        cluster.settle();
        cluster.run(ms(4000));
        assert_eq!(cluster.checker.deliveries, 2);
        assert!(cluster.stats(1).drops.contains(&("incomplete".into(), 1)));
    }
}

#[test]
fn a_subscriber_that_stops_reading_is_cut_loose_and_told_exactly_what_it_lost() {
    let mut cluster = small_buffers();
    cluster.host(2).reading = false;
    assert!(stream(&mut cluster, 10_000, 144) < ms(2500), "the others run on");
    assert!(cluster.stats(0).reliable_buffer_bytes <= 512 << 10);
    assert!(cluster.stats(2).inbox_bytes <= 256 << 10);

    cluster.host(2).reading = true;
    cluster.run(ms(1000));
    let (publisher, slow, quick) = (cluster.host(0).id, cluster.host(2).id, cluster.host(1).id);
    let (told, lacking) = cluster.checker.losses(slow, publisher);
    assert!(told == lacking && told > 5000, "told of {told}, but lacks {lacking}");
    assert_eq!(cluster.checker.losses(quick, publisher), (0, 0));

    assert!(stream(&mut cluster, 5000, 144) <= ms(500), "full rate returns");
    cluster.settle();
    assert_eq!(cluster.checker.losses(slow, publisher), (told, told));
}

#[test]
fn a_subscriber_paused_past_the_host_timeout_learns_what_it_missed() {
    let mut cluster = small_buffers();
    cluster.pause(2);
    for _ in 0..10 {
        stream(&mut cluster, 1000, 144);
        cluster.run(ms(1000));
    }
    assert_eq!(cluster.stats(0).peers.len(), 1);
    cluster.resume(2);
    cluster.settle();
    let (publisher, paused) = (cluster.host(0).id, cluster.host(2).id);
    let (told, lacking) = cluster.checker.losses(paused, publisher);
    assert!(told == lacking && told > 5000, "told of {told}, but lacks {lacking}");
}

#[test]
fn a_subscriber_that_sleeps_through_its_publishers_goodbye_is_told_of_a_loss() {
    let mut cluster = small_buffers();
    stream(&mut cluster, 10, 144);
    cluster.settle();
    cluster.pause(2);
    stream(&mut cluster, 10_000, 144);
    cluster.run(ms(3000));
    let (publisher, paused) = (cluster.host(0).id, cluster.host(2).id);
    cluster.leave(0);
    cluster.run(ms(10));
    cluster.host(2).paused = Some(Vec::new());
    cluster.resume(2);
    cluster.settle();
    assert_eq!(cluster.checker.losses(paused, publisher).0, u64::MAX);
}

#[test]
fn a_brief_pause_loses_nothing_and_holds_up_no_best_effort_update() {
    let mut cluster = small_buffers();
    cluster.pause(2);
    stream(&mut cluster, 1500, 144);
    let before = cluster.stats(1).totals.deliveries;
    assert!((0..100).all(|_| cluster.publish(0, 0, Delivery::BestEffort, 144)));
    cluster.run(ms(1));
    assert!(cluster.stats(1).totals.deliveries >= before + 100);
    cluster.resume(2);
    cluster.settle();
    cluster.checker.check_complete();
    assert!(!cluster.checker.any_loss_reported());
}

#[test]
fn a_record_for_more_hosts_than_fit_a_frame_reaches_them_all() {
    let mut preset = Preset::ethernet(1);
    preset.max_datagram = 512;
    let mut cluster = Cluster::new(preset, "broadcast", 1);
    cluster.form(45, 1);
    stream(&mut cluster, 3, 2000);
    cluster.settle();
    assert_eq!((cluster.checker.deliveries, cluster.totals().retransmissions), (3 * 45, 0));
}
