use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use gak::Tag;
use gak_agent::{Client, Error, Fate, Transport, View};
use gak_interest::{Area, Grid};
use gak_node::{Delivery, MAX_PAYLOAD};

use crate::support::*;

/// Forwards TCP and no UDP, as a strict firewall does, and can cut its connections.
struct Firewall {
    address: SocketAddr,
    open: Arc<Mutex<Vec<TcpStream>>>,
}

impl Firewall {
    fn before(agent: SocketAddr) -> Self {
        let listener = TcpListener::bind(lasting_address()).unwrap();
        let (address, open) = (listener.local_addr().unwrap(), Arc::new(Mutex::new(Vec::new())));
        let streams = open.clone();
        thread::spawn(move || {
            for near in listener.incoming().take(100).flatten() {
                let Ok(far) = TcpStream::connect(agent) else { return };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    thread::spawn(move || {
                        (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both))
                    });
                }
                streams.lock().unwrap().push(near);
            }
        });
        Self { address, open }
    }

    fn cut(&self) {
        self.open.lock().unwrap().drain(..).for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }
}

#[test]
fn payloads_of_every_size_pass_both_ways_untouched_on_either_transport() {
    let (site, cluster) = (Site::new(), Cluster::new());
    let (agent, mut node) = (cluster.agent(&site.serving()), cluster.subscriber(1));
    for transport in [Transport::Quic, Transport::Tcp] {
        let mut client =
            Client::connect(&site.calling(agent.address()).transport(transport)).unwrap();
        assert_eq!(client.transport(), Some(transport));
        client.subscribe(2).unwrap();
        client.wait_live(DEADLINE).unwrap();
        for payload in [vec![], b"advance".to_vec(), vec![0xF9; 3], vec![7; 1 << 20]] {
            let command = client.publish_reliable(1, &payload).unwrap();
            client.flush(DEADLINE).unwrap();
            assert_eq!(client.fate(command), Some(Fate::Applied));
            assert_eq!(next_local(&mut node), payload);

            node.publish_reliable(2, &payload).unwrap();
            let update = client.recv_timeout(DEADLINE).unwrap().unwrap();
            assert_eq!((update.tag, update.from, update.reliable), (Tag(2), node.id(), true));
            assert_eq!(update.payload, payload);
        }
        assert!(matches!(
            client.publish(1, &vec![0; MAX_PAYLOAD + 1]),
            Err(Error::TooLarge { .. })
        ));
    }
    wait_until("the sessions have ended", || agent.stats().peers.is_empty());
}

#[tokio::test]
async fn the_async_face_hears_its_own_updates_as_a_node_does() {
    let site = Site::new();
    let agent = Cluster::new().agent(&site.serving());
    let mut client = Client::connect_async(&site.calling(agent.address())).await.unwrap();
    client.subscribe("chat").unwrap();
    client.live().await.unwrap();
    client.publish_async("chat", b"hello", Delivery::BestEffort).await.unwrap();
    client.flushed().await.unwrap();
    assert_eq!(agent.stats().peers[0].counts.updates_received, 1);
    assert_eq!(client.recv_async().await.unwrap().payload, b"hello");
    client.close();
    assert!(matches!(client.recv_async().await, Err(Error::Closed)));
}

#[test]
fn where_udp_is_blocked_reliable_updates_cross_broken_connections_once_and_in_order() {
    let (site, cluster) = (Site::new(), Cluster::new());
    let (agent, mut node) = (cluster.agent(&site.serving()), cluster.subscriber(1));
    let firewall = Firewall::before(agent.address());
    let mut client = Client::connect(&site.calling(firewall.address)).unwrap();
    assert_eq!(client.transport(), Some(Transport::Tcp));
    client.subscribe(2).unwrap();
    client.wait_live(DEADLINE).unwrap();

    for number in 0..1500_u32 {
        client.publish_reliable(1, &number.to_le_bytes()).unwrap();
        node.publish_reliable(2, &number.to_le_bytes()).unwrap();
        if number % 600 == 300 {
            let connections = client.counts().connections;
            firewall.cut();
            wait_until("it is back", || client.counts().connections > connections);
        }
    }
    client.flush(DEADLINE).unwrap();
    for number in 0..1500_u32 {
        assert_eq!(next_local(&mut node), number.to_le_bytes());
        assert_eq!(client.recv_timeout(DEADLINE).unwrap().unwrap().payload, number.to_le_bytes());
    }
    assert!(node.try_recv().unwrap().is_none() && client.try_recv().unwrap().is_none());
}

#[test]
fn a_late_controller_gets_its_area_and_follows_changes_to_its_view() {
    let (site, cluster, grid) = (Site::new(), Cluster::new(), Grid::square(1000.0).unwrap());
    let (simulator, near, far) =
        (Simulator::new(&cluster), grid.tag([10.0, 10.0]), grid.tag([9e4, 0.0]));
    simulator.put(1, near, 1, "friend");
    simulator.put(2, near, 2, "foe");
    simulator.put(3, far, 2, "far foe");
    let agent = cluster.agent(&site.serving());
    let (mut client, area) = (site.client(&agent), Area::circle([0.0, 0.0], 2000.0));
    client.subscribe_area(&grid, area).unwrap();
    wait_for_picture(&mut client, &[(1, "friend"), (2, "foe")]);

    client.set_view(View::new().filter("force == 2".parse().unwrap())).unwrap();
    wait_for_picture(&mut client, &[(2, "foe")]);
    simulator.put(2, far, 2, "fled");
    simulator.put(3, near, 2, "came");
    wait_for_picture(&mut client, &[(3, "came")]);
    wait_for_picture(&mut site.subscriber(&agent, near.0), &[(1, "friend"), (3, "came")]);

    client.unsubscribe_area(&grid, area);
    wait_for_picture(&mut client, &[]);
}

#[test]
fn after_an_agent_restart_the_picture_has_no_ghosts_and_waiting_commands_go() {
    let (site, cluster) = (Site::new(), Cluster::new());
    let (simulator, mut node) = (Simulator::new(&cluster), cluster.subscriber(9));
    let options = site.serving_at(lasting_address());
    let agent = cluster.agent(&options);
    let mut client = site.subscriber(&agent, 1);
    simulator.put(1, 1, 0, "doomed");
    simulator.put(2, 1, 0, "before");
    wait_for_picture(&mut client, &[(1, "doomed"), (2, "before")]);

    drop(agent);
    wait_until("the client notices", || !client.is_connected());
    client.publish_reliable(9, b"while it was down").unwrap();
    simulator.delete(1);
    simulator.put(2, 1, 0, "after");
    let _agent = cluster.agent(&options);
    assert!(matches!(client.recv_timeout(DEADLINE), Err(Error::Lost { count: None })));
    wait_for_picture(&mut client, &[(2, "after")]);
    client.flush(DEADLINE).unwrap();
    assert_eq!(next_local(&mut node), b"while it was down");
}

#[test]
fn a_controllers_entities_are_retained_for_as_long_as_its_session() {
    let (site, cluster) = (Site::new(), Cluster::new());
    let agent = cluster.agent(&site.serving());
    let client = site.client(&agent);
    client.publish_reliable(1, &record(header(5, |_| {}), "marker")).unwrap();
    client.flush(DEADLINE).unwrap();

    let late = Simulator::new(&cluster);
    late.store.lock().unwrap().watch(Tag(1)..=Tag(1));
    wait_until("it is fetched", || late.body(5).as_deref() == Some(b"marker"));
    drop(client);
    wait_until("it is gone", || late.body(5).is_none());
}

#[test]
fn a_controller_that_stops_reading_holds_up_nobody_and_learns_what_it_missed() {
    const UPDATES: u64 = 200;
    let site = Site::new();
    let agent = Cluster::new().agent(&site.serving());
    let tcp = site.calling(agent.address()).transport(Transport::Tcp);
    let [mut stalled, mut quick] = [(); 2].map(|()| Client::connect(&tcp).unwrap());
    for client in [&stalled, &quick] {
        client.subscribe(1).unwrap();
        client.wait_live(DEADLINE).unwrap();
    }
    for _ in 0..UPDATES {
        quick.publish_reliable(1, &[0; 256 << 10]).unwrap();
        assert_eq!(next_remote(&mut quick).len(), 256 << 10);
    }
    assert!(agent.stats().peers.iter().all(|peer| peer.queued_bytes < 40 << 20));

    let (mut received, mut lost) = (0, 0);
    while received + lost < UPDATES {
        match stalled.recv_timeout(DEADLINE) {
            Ok(Some(_)) => received += 1,
            Err(Error::Lost { count: Some(count) }) => lost += count,
            other => panic!("{other:?}"),
        }
    }
    assert!(lost > 0 && received + lost == UPDATES);
}

#[test]
fn an_agent_that_is_not_there_is_reported_with_its_address() {
    let (site, address) = (Site::new(), lasting_address());
    let options = site.calling(address).timeout(Duration::from_millis(200));
    let error = Client::connect(&options).err().unwrap().to_string();
    assert!(error.starts_with(&format!("cannot reach an agent at {address}")), "{error}");
}
