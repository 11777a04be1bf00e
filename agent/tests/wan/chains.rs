use gak::Tag;
use gak_agent::{Agent, Client, Error, Fate, Grant, Rights, Role, View};
use gak_node::Node;

use crate::support::*;

fn relay(site: &Site, upstream: &Agent) -> Agent {
    Agent::relay(&site.serving().upstream(site.calling(upstream.address()))).unwrap()
}

/// What an agent's links have sent and received.
fn crossings(agent: &Agent) -> u64 {
    let links = agent.stats().peers.into_iter().filter(|peer| peer.role == Role::Link);
    links.map(|peer| peer.counts.updates_sent + peer.counts.updates_received).sum()
}

fn wait_for_subscribers(node: &Node, tag: u64, count: usize) {
    let others = || node.subscribers(tag).into_iter().filter(|&host| host != node.id()).count();
    wait_until(&format!("tag {tag} has {count} other subscribers"), || others() == count);
}

#[test]
fn each_hop_restarts_in_turn_and_after_an_unsubscribe_the_traffic_stops() {
    let (site, cluster) = (Site::new(), Cluster::new());
    let mut node = cluster.subscriber(9);
    let addresses = [(); 3].map(|()| lasting_address());
    let start = |hop: usize| match (hop, site.serving_at(addresses[hop])) {
        (0, options) => cluster.agent(&options),
        (_, options) => Agent::relay(&options.upstream(site.calling(addresses[hop - 1]))).unwrap(),
    };
    let mut hops: Vec<_> = (0..3).map(start).collect();
    let mut client = site.subscriber(&hops[2], 1);

    for hop in 0..3 {
        hops.remove(hop);
        hops.insert(hop, start(hop));
        let word = format!("after hop {hop}");
        wait_until("interest is restored", || {
            node.publish(1, word.as_bytes()).unwrap();
            matches!(client.try_recv(), Ok(Some(update)) if update.payload == word.as_bytes())
        });
        client.publish_reliable(9, word.as_bytes()).unwrap();
        client.flush(DEADLINE).unwrap();
        assert_eq!(next_local(&mut node), word.as_bytes());
    }

    // The sessions of the hops' earlier runs must not keep the tag alive.
    client.unsubscribe(1);
    wait_for_subscribers(&node, 1, 0);
    client.subscribe(2).unwrap();
    client.wait_live(DEADLINE).unwrap();
    let sent = || {
        hops.iter().flat_map(|hop| hop.stats().peers).map(|p| p.counts.updates_sent).sum::<u64>()
    };
    node.publish_reliable(2, b"first").unwrap();
    assert_eq!(next_remote(&mut client), b"first");
    let before = sent();
    node.publish_reliable(1, b"unwanted").unwrap();
    node.publish_reliable(2, b"last").unwrap();
    assert_eq!((next_remote(&mut client), sent() - before), (b"last".to_vec(), 3));
}

#[test]
fn a_relay_asks_upstream_for_just_what_its_controllers_pass() {
    let (site, cluster) = (Site::new(), Cluster::new());
    let (agent, simulator) = (cluster.agent(&site.serving()), Simulator::new(&cluster));
    (1..=3).for_each(|force| simulator.put(force.into(), 1, force, "unit"));
    let relay = relay(&site, &agent);
    let watch = |force: u64| {
        let mut client = site.client(&relay);
        client.set_view(View::new().filter(format!("force == {force}").parse().unwrap())).unwrap();
        client.subscribe(1).unwrap();
        wait_for_picture(&mut client, &[(force, "unit")]);
        client
    };
    let (_red, blue) = (watch(1), watch(2));
    wait_until("the agent has all three", || agent.stats().entities == 3);
    assert_eq!((relay.stats().entities, agent.stats().peers[0].counts.updates_sent), (2, 2));
    drop(blue);
    wait_until("the merged filter narrows", || relay.stats().entities == 1);
}

#[test]
fn a_relay_passes_on_no_more_than_its_own_rights() {
    let site = Site::new();
    site.keys.issue("branch", &Grant::new(Rights::parse("1-5", "none").unwrap())).unwrap();
    let agent = Cluster::new().agent(&site.serving());
    let upstream = site.calling(agent.address()).identity("branch");
    let relay = Agent::relay(&site.serving().upstream(upstream)).unwrap();
    let client = site.subscriber(&relay, 5);
    assert!(matches!(client.subscribe(6), Err(Error::Forbidden(_))));
    assert!(matches!(client.publish(5, b""), Err(Error::Forbidden(_))));
}

#[test]
fn a_command_that_a_restarted_relay_may_have_passed_on_is_reported_unknown_and_not_repeated() {
    let (site, cluster, home) = (Site::new(), Cluster::new(), lasting_address());
    let options = site.serving_at(lasting_address()).upstream(site.calling(home));
    let relay = Agent::relay(&options).unwrap();
    let client = site.client(&relay);
    let doubtful = client.publish_reliable(9, b"doubtful").unwrap();
    wait_until("the relay has it", || {
        relay.stats().peers.iter().any(|p| p.counts.updates_received == 1)
    });
    assert_eq!(client.fate(doubtful), None);

    drop(relay);
    let (mut node, _agent) = (cluster.subscriber(9), cluster.agent(&site.serving_at(home)));
    let _relay = Agent::relay(&options).unwrap();
    assert!(
        matches!(client.flush(DEADLINE), Err(Error::Unknown { commands }) if commands == (1..=1))
    );
    assert_eq!(client.fate(doubtful), Some(Fate::Unknown));
    client.publish_reliable(9, b"next").unwrap();
    client.flush(DEADLINE).unwrap();
    assert_eq!(next_local(&mut node), b"next");
}

#[test]
fn only_wanted_tags_cross_between_linked_clusters_and_only_once() {
    let (site, east, west) = (Site::new(), Cluster::new(), Cluster::new());
    let hub = east.agent(&site.serving());
    let spoke = west.agent(&site.serving().upstream(site.calling(hub.address())));
    let mut nodes = [east.subscriber(1), west.subscriber(1)];
    nodes.iter().for_each(|node| wait_for_subscribers(node, 1, 1));
    let _local = east.subscriber(2);

    for (from, word) in [(0, "from the east"), (1, "from the west"), (0, "last")] {
        nodes[0].publish_reliable(2, b"wanted only at home").unwrap();
        nodes[from].publish_reliable(1, word.as_bytes()).unwrap();
        nodes.iter_mut().for_each(|node| assert_eq!(next_local(node), word.as_bytes()));
    }
    assert_eq!(crossings(&spoke), 3);

    // Neither agent's subscription may keep the other's alive.
    nodes.iter().for_each(|node| node.unsubscribe(1));
    nodes.iter().for_each(|node| wait_for_subscribers(node, 1, 0));
}

#[test]
fn retained_state_crosses_a_link_and_goes_when_deleted() {
    let (site, east, west) = (Site::new(), Cluster::new(), Cluster::new());
    let (owner, watcher) = (Simulator::new(&east), Simulator::new(&west));
    owner.put(7, 1, 0, "bridge");
    let hub = east.agent(&site.serving());
    let spoke = west.agent(&site.serving().upstream(site.calling(hub.address())));
    watcher.store.lock().unwrap().watch(Tag(1)..=Tag(1));
    wait_until("it has crossed", || watcher.body(7).as_deref() == Some(b"bridge"));
    let mut client: Client = site.subscriber(&spoke, 1);
    wait_for_picture(&mut client, &[(7, "bridge")]);

    owner.delete(7);
    wait_until("it has gone", || watcher.body(7).is_none());
    wait_for_picture(&mut client, &[]);
}

/// Every node hears each node's word once, before that of the next.
fn assert_once_each(clusters: &[&Cluster], agents_per_cluster: usize) {
    let mut nodes: Vec<_> = clusters.iter().map(|cluster| cluster.subscriber(1)).collect();
    nodes.iter().for_each(|node| wait_for_subscribers(node, 1, agents_per_cluster));
    wait_until("every cluster is reached", || {
        nodes.iter().for_each(|node| node.publish_reliable(1, &node.id().0.to_le_bytes()).unwrap());
        std::thread::sleep(std::time::Duration::from_millis(100));
        let heard = |node: &mut Node| {
            let words = std::iter::from_fn(|| node.try_recv().unwrap().map(|u| u.payload.to_vec()));
            words.collect::<std::collections::HashSet<_>>().len()
        };
        nodes.iter_mut().map(heard).min() == Some(clusters.len())
    });
    for round in 0..4 * nodes.len() {
        let word = format!("round {round}").into_bytes();
        nodes[round % clusters.len()].publish_reliable(1, &word).unwrap();
        for node in &mut nodes {
            let next =
                std::iter::repeat_with(|| next_local(node)).find(|w| w.starts_with(b"round"));
            assert_eq!(next, Some(word.clone()));
        }
    }
}

#[test]
fn a_ring_of_links_carries_each_update_once() {
    let (site, clusters) = (Site::new(), [(); 3].map(|()| Cluster::new()));
    let addresses = [(); 3].map(|()| lasting_address());
    let start = |n: usize| {
        clusters[n]
            .agent(&site.serving_at(addresses[n]).upstream(site.calling(addresses[(n + 1) % 3])))
    };
    let _agents = std::thread::scope(|scope| {
        [0, 1, 2].map(|n| scope.spawn(move || start(n))).map(|t| t.join().unwrap())
    });
    assert_once_each(&clusters.each_ref(), 1);
}

#[test]
fn a_second_link_between_two_clusters_stands_by_until_the_first_goes() {
    let (site, east, west) = (Site::new(), Cluster::new(), Cluster::new());
    let hub = east.agent(&site.serving());
    let link = || west.agent(&site.serving().upstream(site.calling(hub.address())));
    let mut links = [link(), link()];
    assert_once_each(&[&east, &west], 1);
    // Of two that start within a second, either may count as the older.
    links.sort_by_key(crossings);
    let [second, first] = links;
    assert_eq!(crossings(&second), 0);
    drop(first);
    assert_once_each(&[&east, &west], 1);
    assert!(crossings(&second) > 0);
}
