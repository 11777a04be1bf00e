//! The library as an application uses it: real nodes and threads, on loopback.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{process, thread};

use gak_node::{Config, Delivery, Error, Event, MAX_PAYLOAD, Node, Tag};

const PATIENCE: Duration = Duration::from_secs(30);

fn config() -> Config {
    static CLUSTERS: AtomicU32 = AtomicU32::new(0);
    Config::new(format!("api-{}-{}", process::id(), CLUSTERS.fetch_add(1, Ordering::Relaxed)))
}

#[track_caller]
fn wait_for(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out");
        thread::sleep(Duration::from_millis(2));
    }
}

/// A publisher, and a subscriber to tag 1.
fn pair(config: &Config) -> (Node, Node) {
    let (publisher, subscriber) = (Node::join(config).unwrap(), Node::join(config).unwrap());
    subscriber.subscribe(1);
    wait_for(|| publisher.subscribers(1) == [subscriber.id()]);
    (publisher, subscriber)
}

#[track_caller]
fn next(node: &mut Node) -> Vec<u8> {
    node.recv_timeout(PATIENCE).unwrap().expect("an update in time").payload.to_vec()
}

#[test]
fn a_newcomer_knows_the_subscribers_as_soon_as_it_has_joined() {
    let config = config();
    let mut subscriber = Node::builder(&config).subscribe("radar").join().unwrap();
    let publisher = Node::join(&config).unwrap();
    publisher.publish("radar", b"contact").unwrap();
    let update = subscriber.recv_timeout(PATIENCE).unwrap().unwrap();
    assert_eq!(
        (update.tag, update.from, update.payload),
        (Tag::named("radar"), publisher.id(), &b"contact"[..])
    );
}

#[test]
fn a_lone_update_has_left_when_publish_returns_and_a_burst_needs_no_flush() {
    let (publisher, mut subscriber) = pair(&config());
    publisher.publish(1, b"alone").unwrap();
    assert_eq!(publisher.totals().data_packets_sent, 1);
    assert_eq!(next(&mut subscriber), b"alone");
    (0..50).for_each(|n| publisher.publish(1, &[n]).unwrap());
    (0..50).for_each(|n| assert_eq!(next(&mut subscriber), [n]));
}

#[test]
fn a_node_goes_on_acknowledging_when_its_application_stops_reading() {
    let (publisher, mut subscriber) = pair(&config());
    for wait_ms in [0, 1, 30, 30] {
        assert!(subscriber.recv_timeout(Duration::from_millis(wait_ms)).unwrap().is_none());
        publisher.publish_reliable(1, b"unread").unwrap();
        publisher.flush(Duration::from_secs(3)).unwrap();
        assert_eq!(next(&mut subscriber), b"unread");
    }
}

#[test]
fn a_batch_shares_packets() {
    let (publisher, mut subscriber) = pair(&config());
    let mut batch = publisher.batch();
    (0..90).for_each(|n| batch.publish(1, &[n; 144]).unwrap());
    drop(batch);
    assert_eq!(publisher.totals().data_packets_sent, 10);
    (0..90).for_each(|n| assert_eq!(next(&mut subscriber), [n; 144]));
}

#[test]
fn a_channel_gives_way_to_unicast_only_while_batches_reach_its_members_anyway() {
    let config = config();
    let (publisher, first) = pair(&config);
    let second = Node::builder(&config).subscribe(2).subscribe(3).join().unwrap();
    first.subscribe(3);
    wait_for(|| publisher.subscribers(3).len() == 2);
    let mut rounds = 0;
    let mut sends = |batched: bool| {
        let before = publisher.totals().sends;
        let mut tags = [1, 2, 3].repeat(5).into_iter();
        if batched {
            let mut batch = publisher.batch();
            tags.try_for_each(|tag| batch.publish_reliable(tag, &[0; 100])).unwrap();
        } else {
            tags.try_for_each(|tag| publisher.publish_reliable(tag, &[0; 100])).unwrap();
        }
        publisher.flush(PATIENCE).unwrap();
        rounds += 1;
        publisher.totals().sends - before
    };
    wait_for(|| sends(false) == 15);
    wait_for(|| sends(true) == 20);
    wait_for(|| sends(false) == 15);
    for subscriber in [first, second] {
        assert_eq!(subscriber.totals().deliveries, 10 * rounds);
    }
}

#[test]
fn threads_share_a_handle_and_each_keeps_its_order() {
    let (publisher, mut subscriber) = pair(&config());
    thread::scope(|scope| {
        for thread in 0..4_u32 {
            let handle = publisher.handle();
            scope.spawn(move || {
                for n in 0..5000_u32 {
                    handle
                        .publish_reliable(1, [thread, n].map(u32::to_le_bytes).as_flattened())
                        .unwrap();
                }
            });
        }
        let mut expected = [0_u32; 4];
        for _ in 0..4 * 5000 {
            let payload = next(&mut subscriber);
            assert_eq!(payload[4..], expected[usize::from(payload[0])].to_le_bytes());
            expected[usize::from(payload[0])] += 1;
        }
    });
    publisher.flush(PATIENCE).unwrap();
}

#[test]
fn a_node_receives_its_own_updates_even_while_blocked_on_the_network() {
    let mut node = Node::join(&config()).unwrap();
    node.subscribe_range(Tag(10)..=Tag(1 << 40));
    node.unsubscribe(12);
    let handle = node.handle();
    let publisher =
        thread::spawn(move || [9, 12, 1 << 39].map(|tag| handle.publish(tag, b"own").unwrap()));
    assert_eq!(node.recv().unwrap().tag, Tag(1 << 39));
    publisher.join().unwrap();
    assert_eq!(node.try_recv().unwrap(), None);
    assert_eq!(node.totals().sends, 0, "nobody else wants it");
}

#[test]
fn without_echo_a_node_receives_only_the_updates_of_others() {
    let mut config = config();
    config.echo = false;
    let (other, mut node) = pair(&config);
    node.publish(1, b"own").unwrap();
    let mut batch = node.batch();
    (0..3).for_each(|_| batch.publish_reliable(1, b"own").unwrap());
    drop(batch);
    other.publish(1, b"theirs").unwrap();
    assert_eq!(next(&mut node), b"theirs");
    assert_eq!(node.try_recv().unwrap(), None);
}

#[test]
fn a_batch_reaches_a_receiver_on_its_own_host_in_order() {
    let mut node = Node::builder(&config()).subscribe(1).join().unwrap();
    let handle = node.handle();
    thread::scope(|scope| {
        let receiver = scope.spawn(|| [(); 3].map(|()| next(&mut node)));
        let mut batch = handle.batch();
        (0..3).for_each(|n| batch.publish(1, &[n]).unwrap());
        drop(batch);
        assert_eq!(receiver.join().unwrap(), [[0], [1], [2]]);
    });
}

#[test]
fn a_node_says_which_metrics_port_it_was_given() {
    let mut config = config();
    config.metrics = Some("127.0.0.1:0".parse().unwrap());
    let node = Node::join(&config).unwrap();
    std::net::TcpStream::connect(node.metrics_address().unwrap()).unwrap();
    assert_eq!(node.hosts()[0].metrics, node.metrics_address());
}

#[test]
fn polling_alone_receives() {
    let (publisher, mut subscriber) = pair(&config());
    assert_eq!(subscriber.try_recv().unwrap(), None);
    publisher.publish(1, b"polled").unwrap();
    wait_for(|| subscriber.try_recv().unwrap().is_some());
}

#[test]
fn async_tasks_subscribe_publish_and_receive() {
    let (publisher, mut subscriber) = pair(&config());
    let exchange = async {
        subscriber.subscribe(2);
        subscriber.live().await.unwrap();
        wait_for(|| !publisher.subscribers(2).is_empty());
        let handle = publisher.handle();
        let task = tokio::spawn(async move {
            for n in 0..2000_u16 {
                handle
                    .publish_async(2, &n.to_le_bytes().repeat(400), Delivery::Reliable)
                    .await
                    .unwrap();
            }
            handle.flushed().await
        });
        for n in 0..2000_u16 {
            assert_eq!(subscriber.recv_async().await.unwrap().payload[..2], n.to_le_bytes());
        }
        task.await.unwrap().unwrap();
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(PATIENCE, exchange).await }).unwrap();
}

#[test]
fn the_largest_update_arrives_and_a_larger_one_is_refused() {
    let (publisher, mut subscriber) = pair(&config());
    let mut payload = b"0123456789abcdefg".repeat(MAX_PAYLOAD / 17 + 1);
    payload.truncate(MAX_PAYLOAD + 1);
    let error = publisher.publish(1, &payload).unwrap_err().to_string();
    assert_eq!(error, "an update of 16777217 bytes is too large; the limit is 16777216");
    publisher.publish_reliable(1, &payload[1..]).unwrap();
    assert!(next(&mut subscriber) == payload[1..]);
}

#[test]
fn back_pressure_is_a_return_value_and_a_stalled_subscriber_is_told_its_loss() {
    let mut config = config();
    (config.inbox_bytes, config.reliable_buffer_bytes) = (64 << 10, 64 << 10);
    config.stall_timeout = Duration::from_millis(200);
    let (publisher, mut subscriber) = pair(&config);
    let (mut sent, mut refused) = (0, 0);
    wait_for(|| {
        while sent < 1000 {
            match publisher.try_publish(1, &[0; 1000], Delivery::Reliable) {
                Ok(()) => sent += 1,
                Err(error) => {
                    assert!(matches!(error, Error::Backpressure));
                    refused += 1;
                    break;
                }
            }
        }
        sent == 1000
    });
    let (mut received, mut lost) = (0, 0);
    while received + lost < sent {
        match subscriber.recv_timeout(PATIENCE) {
            Ok(Some(_)) => received += 1,
            Err(Error::Lost(loss)) => lost += loss.count.unwrap(),
            other => panic!("{other:?}"),
        }
    }
    assert!(refused > 0 && lost > 0 && received + lost == sent);
}

#[test]
fn a_host_with_another_channel_count_is_told_so() {
    let mut config = config();
    let member = Node::join(&config).unwrap();
    config.channels = 8;
    let error = Node::join(&config).unwrap_err().to_string();
    assert!(error.contains("it has 64 channels, but this host has 8"), "{error}");
    assert_eq!(member.hosts().len(), 1);
}

#[test]
fn two_clusters_on_one_group_and_port_stay_apart() {
    let (mut ours, mut theirs) = (config(), config());
    let group = format!("239.255.77.1:{}", 20_000 + process::id() % 10_000).parse().ok();
    for config in [&mut ours, &mut theirs] {
        (config.group, config.gak) = (group, Some("broadcast".into()));
    }
    let ((publisher, mut subscriber), (stranger, mut other)) = (pair(&ours), pair(&theirs));
    wait_for(|| [&publisher, &subscriber, &stranger, &other].iter().all(|node| node.is_settled()));
    stranger.publish(1, b"theirs").unwrap();
    assert_eq!(next(&mut other), b"theirs");
    publisher.publish(1, b"ours").unwrap();
    assert_eq!(next(&mut subscriber), b"ours");
    assert_eq!(subscriber.hosts().len(), 2);
}

#[test]
fn swapping_the_gak_reaches_every_host_and_a_wrong_name_is_refused() {
    let (first, second) = pair(&config());
    assert!(second.set_gak("round-robbin").unwrap_err().to_string().contains("round-robin"));
    second.set_gak("round-robin").unwrap();
    wait_for(|| first.stats().gak == "round-robin" && second.stats().channels.len() == 1);
}

#[test]
fn closing_ends_a_blocked_receive_and_the_others_hear_of_it() {
    let (publisher, mut subscriber) = pair(&config());
    let (handle, id) = (subscriber.handle(), subscriber.id());
    let blocked = thread::spawn(move || subscriber.recv().map(drop));
    handle.close();
    assert!(matches!(blocked.join().unwrap(), Err(Error::Closed)));
    assert!(matches!(handle.publish(1, b""), Err(Error::Closed)));
    wait_for(|| publisher.next_event() == Some(Event::HostLeft(id)));
}
