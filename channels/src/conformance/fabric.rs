//! Checks of unicast, waiting and limits. Each panics if the fabric fails it.
#![allow(missing_docs, reason = "the name of each check says what it checks")]

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::Hosts;
use super::cluster::{Cluster, PATIENCE, pattern};
use crate::{Address, Destination, Fabric, Transmit};

/// The longest transmit once a wrapper has added its own bytes.
const WRAPPED_BYTES: usize = 65_000;

pub fn it_describes_itself_within_the_bounds(open: impl Fn(usize) -> Hosts) {
    let hosts = open(2);
    let host = &hosts[0];
    assert_ne!(host.address(), hosts[1].address());
    assert!((512..=Transmit::MAX_BYTES).contains(&host.max_datagram()));
    assert!(host.receive_buffer() >= host.max_datagram());
    assert_eq!(host.limits(), hosts[1].limits());
    assert!(host.costs().send_ns(1.0) > 0.0 && host.costs().receive_ns(1.0) > 0.0);
    let drops = host.drops();
    assert!(!drops.is_empty(), "reasons for drops must show from the start");
    for (index, (reason, count)) in drops.iter().enumerate() {
        assert!(reason.bytes().all(|b| b.is_ascii_lowercase() || b == b'_'), "{reason}");
        assert!(drops[..index].iter().all(|(other, _)| other != reason), "{reason} shows twice");
        assert_eq!(*count, 0, "{reason}");
    }
}

pub fn unicast_reaches_that_host_alone(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(3));
    cluster.send_to(0, 1, b"for one");
    cluster.expect(1, &[b"for one"]);
    cluster.expect(0, &[]);
    cluster.expect(2, &[]);
}

pub fn datagrams_of_any_length_arrive_unaltered(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(2));
    let longest = cluster.hosts[0].max_datagram();
    for len in [1, 2, 7, 63, 64, 65, 511, longest - 1, longest] {
        let datagram = pattern(len, len);
        cluster.send_to(0, 1, &datagram);
        cluster.expect(1, &[&datagram]);
    }
}

pub fn a_transmit_arrives_as_its_datagrams(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(2));
    let (to, longest) = (cluster.addresses[1], cluster.hosts[0].max_datagram());
    let most = Transmit::MAX_SEGMENTS;
    let fullest = WRAPPED_BYTES.min(most * longest);
    for (len, segment) in [(300, 100), (301, 100), (50, 100), (most * 9, 9), (fullest, longest)] {
        let bytes = pattern(len, segment);
        let transmit = Transmit { to: Destination::Host(&to), bytes: &bytes, segment };
        cluster.send(0, &[transmit]);
        cluster.expect(1, &transmit.datagrams().collect::<Vec<_>>());
    }
}

pub fn a_batch_reaches_each_destination(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(3));
    let addresses = cluster.addresses.clone();
    let datagrams: Vec<_> = (0..150).map(|n| pattern(10 + n, n)).collect();
    let batch: Vec<_> = (datagrams.iter().enumerate())
        .map(|(n, bytes)| Transmit::one(Destination::Host(&addresses[1 + n % 2]), bytes))
        .collect();
    assert_eq!(cluster.hosts[0].send(&[]), 0);
    cluster.send(0, &batch);
    for host in [1, 2] {
        let share: Vec<_> = datagrams.iter().skip(host - 1).step_by(2).map(Vec::as_slice).collect();
        cluster.expect(host, &share);
    }
}

pub fn a_nonsense_address_is_counted_and_spoils_nothing(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(2));
    let good = cluster.addresses[1];
    for bytes in [&[][..], &[0xff], &[0xff; Address::MAX_LEN]] {
        let nonsense = Address::new(bytes).expect("short enough");
        let before = dropped(&*cluster.hosts[0]);
        let batch = [&nonsense, &good].map(|to| Transmit::one(Destination::Host(to), b"either"));
        cluster.send(0, &batch);
        cluster.expect(1, &[b"either"]);
        cluster.until("the drop is counted", |cluster| dropped(&*cluster.hosts[0]) > before);
        cluster.hosts[0].forget(&nonsense);
    }
}

pub fn a_host_that_never_reads_stalls_nobody(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(3));
    let _deaf = cluster.hosts.pop();
    flood_the_third_and_reach_the_second(&mut cluster);
}

pub fn a_host_that_has_gone_stalls_nobody(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(3));
    cluster.hosts.pop();
    flood_the_third_and_reach_the_second(&mut cluster);
    cluster.hosts[0].forget(&cluster.addresses[2]);
    cluster.send_to(0, 1, b"after forgetting");
    cluster.expect(1, &[b"after forgetting"]);
}

fn flood_the_third_and_reach_the_second(cluster: &mut Cluster) {
    let (third, segment) = (cluster.addresses[2], cluster.hosts[0].max_datagram());
    let bytes = pattern(Transmit::MAX_BYTES.min(Transmit::MAX_SEGMENTS * segment), 0);
    for _ in 0..=(3 * cluster.hosts[0].receive_buffer()).min(64 << 20) / bytes.len() {
        cluster.send(0, &[Transmit { to: Destination::Host(&third), bytes: &bytes, segment }]);
    }
    cluster.send_to(0, 1, b"still served");
    cluster.expect(1, &[b"still served"]);
}

pub fn an_idle_receive_sleeps_until_its_timeout(open: impl Fn(usize) -> Hosts) {
    let hosts = open(1);
    let wait = |timeout| hosts[0].receive(timeout, &mut |_| panic!("nothing was sent"));
    assert_eq!(wait(Duration::ZERO), 0);
    assert_eq!(wait(Duration::from_micros(100)), 0);
    // A wake must be used up by the wait that it ends.
    hosts[0].wake();
    let (end, mut calls) = (Instant::now() + Duration::from_millis(100), 0);
    while Instant::now() < end {
        assert_eq!(wait(Duration::from_millis(50)), 0);
        calls += 1;
    }
    assert!(calls < 500, "receive returned {calls} times in 100 ms: an idle node would spin");
}

pub fn a_wake_ends_this_wait_or_the_next(open: impl Fn(usize) -> Hosts) {
    let hosts = open(1);
    let start = Instant::now();
    let wait = || hosts[0].receive(PATIENCE, &mut |_| panic!("nothing was sent"));
    hosts[0].wake();
    wait();
    // Wakes land before, during and around the start of the wait.
    for delay_us in (0..200).step_by(5).chain([20_000]) {
        thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(Duration::from_micros(delay_us));
                hosts[0].wake();
            });
            wait();
        });
        assert!(start.elapsed() < PATIENCE, "a wake was lost");
    }
}

pub fn a_waiting_receiver_does_not_hold_up_its_sender(open: impl Fn(usize) -> Hosts) {
    let cluster = Cluster::new(open(2));
    let (start, heard) = (Instant::now(), AtomicBool::new(false));
    let waiting = || !heard.load(Ordering::SeqCst) && start.elapsed() < PATIENCE;
    let [sender, receiver] = [&cluster.hosts[0], &cluster.hosts[1]];
    thread::scope(|scope| {
        for host in [sender, receiver] {
            scope.spawn(|| {
                while waiting() {
                    host.receive(PATIENCE, &mut |received| {
                        heard.fetch_or(received.bytes == b"meanwhile", Ordering::SeqCst);
                    });
                }
                sender.wake();
            });
        }
        thread::sleep(Duration::from_millis(20));
        let to = Destination::Host(&cluster.addresses[1]);
        assert_eq!(sender.send(&[Transmit::one(to, b"meanwhile")]), 1);
    });
    assert!(start.elapsed() < PATIENCE, "the datagram did not end the receiver's wait");
}

pub fn the_sink_may_send(open: impl Fn(usize) -> Hosts) {
    let mut cluster = Cluster::new(open(2));
    let (echo, back) = (cluster.hosts.remove(1), cluster.addresses[0]);
    cluster.send_to(0, 1, b"ping");
    let mut answered = false;
    cluster.until("the ping arrives", |_| {
        echo.receive(Duration::from_millis(1), &mut |received| {
            if received.datagrams().any(|datagram| datagram == b"ping") {
                answered = echo.send(&[Transmit::one(Destination::Host(&back), b"pong")]) == 1;
                echo.wake();
                echo.drops();
            }
        });
        answered
    });
    cluster.hosts.push(echo);
    cluster.expect(0, &[b"pong"]);
}

fn dropped(host: &dyn Fabric) -> u64 {
    host.drops().iter().map(|(_, count)| count).sum()
}
