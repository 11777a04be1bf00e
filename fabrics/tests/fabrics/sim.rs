use std::sync::Arc;
use std::time::Duration;

use gak::ChannelId;
use gak_channels::{Channel, Destination, Fabric, Time};
use gak_fabrics::sim::{Network, Outage, Preset};

use crate::support::send;

const NOBODY: [usize; 0] = [];
const ID: ChannelId = ChannelId(0);
const CHANNEL: Destination<'_> = Destination::Channel(ID);

fn open(hosts: usize) -> Vec<Arc<dyn Fabric>> {
    let network = Network::new(Preset::ethernet(4), 1);
    (0..hosts).map(|_| network.attach()).collect()
}
gak_channels::fabric_suite!(open);
gak_channels::channel_suite!(open);

/// Three hosts that are all members of one channel.
struct Trio {
    network: Network,
    hosts: [Arc<dyn Fabric>; 3],
    members: [Box<dyn Channel>; 3],
}

impl Trio {
    fn new(preset: Preset, seed: u64) -> Self {
        let network = Network::new(preset, seed);
        let hosts = [(); 3].map(|()| network.attach());
        let members = hosts.each_ref().map(|host| host.join(ID).unwrap());
        Self { network, hosts, members }
    }

    fn settled(seed: u64) -> Self {
        let trio = Self::new(Preset::ethernet(4), seed);
        trio.run();
        trio
    }

    fn run(&self) -> Vec<(Time, usize, Vec<u8>)> {
        let mut heard = Vec::new();
        let to = self.network.now() + Duration::from_secs(1);
        self.network.advance(to, |at, host, bytes| heard.push((at, host, bytes.to_vec())));
        heard
    }

    fn hearers(&self, from: usize, to: Destination<'_>) -> Vec<usize> {
        send(&*self.hosts[from], to, b"x");
        self.run().iter().map(|(_, host, _)| *host).collect()
    }
}

#[test]
fn a_join_takes_effect_after_its_latency_and_never_echoes() {
    let trio = Trio::new(Preset::ethernet(4), 1);
    assert_eq!(trio.hearers(0, CHANNEL), NOBODY);
    assert_eq!(trio.hearers(0, CHANNEL), [1, 2]);
    let counters = trio.network.counters();
    assert_eq!((counters.sends, counters.receptions, counters.joins), (2, 2, 3));
}

#[test]
fn an_answer_from_the_callback_arrives_in_the_same_advance() {
    let Trio { network, hosts, .. } = &Trio::new(Preset::ethernet(4), 1);
    let mut heard = Vec::new();
    send(&*hosts[0], Destination::Host(&hosts[1].address()), b"x");
    network.advance(Time(150_000), |at, host, bytes| {
        heard.push((at.0, host));
        send(&*hosts[host], Destination::Host(&hosts[1 - host].address()), bytes);
    });
    assert_eq!(heard, [(50_000, 1), (100_000, 0), (150_000, 1)]);
    assert_eq!(network.next_arrival(), Time(200_000));
}

#[test]
fn a_seed_decides_loss_duplication_and_reordering() {
    let run = |seed| {
        let trio = Trio::settled(seed);
        trio.network.set_loss(0.2);
        trio.network.set_duplication(0.1);
        trio.network.set_jitter(Duration::from_millis(1));
        (0..2500_u16).for_each(|n| send(&*trio.hosts[0], CHANNEL, &n.to_be_bytes()));
        (trio.run(), trio.network.counters())
    };
    let (heard, counters) = run(7);
    assert_eq!(heard, run(7).0);
    assert_ne!(heard, run(8).0);
    assert!(heard.is_sorted_by_key(|(at, ..)| at) && !heard.is_sorted_by_key(|(.., bytes)| bytes));
    assert!((900..1100).contains(&counters.lost));
    assert!((330..470).contains(&(counters.receptions + counters.lost - 5000)));
}

#[test]
fn a_block_works_one_way_and_an_outage_spares_unicast() {
    let trio = Trio::settled(1);
    trio.network.block(0, 1);
    assert_eq!((trio.hearers(0, CHANNEL), trio.hearers(1, CHANNEL)), (vec![2], vec![0, 2]));
    trio.network.unblock(0, 1);
    for (outage, left) in [
        (Outage::Everywhere, &[][..]),
        (Outage::To(1), &[2]),
        (Outage::From(0), &[]),
        (Outage::From(1), &[1, 2]),
        (Outage::Channel(ID), &[]),
        (Outage::Channel(ChannelId(1)), &[1, 2]),
        (Outage::Membership(2, ID), &[1]),
    ] {
        trio.network.break_multicast(outage);
        assert_eq!(trio.hearers(0, CHANNEL), left, "{outage:?}");
        assert_eq!(trio.hearers(0, Destination::Host(&trio.hosts[1].address())), [1]);
        trio.network.mend_multicast(outage);
    }
}

#[test]
fn a_forgotten_membership_returns_when_renewed() {
    let mut trio = Trio::settled(1);
    trio.network.forget_memberships();
    trio.members[2].renew().unwrap();
    assert_eq!(trio.hearers(0, CHANNEL), NOBODY);
    assert_eq!(trio.hearers(0, CHANNEL), [2]);
}

#[test]
fn a_restarted_host_keeps_its_address_and_nothing_else() {
    let trio = Trio::settled(1);
    let address = trio.hosts[1].address();
    trio.network.detach(1);
    assert_eq!(trio.hearers(0, Destination::Host(&address)), NOBODY);
    let restarted = trio.network.reattach(1);
    assert_eq!(restarted.address(), address);
    assert_eq!(trio.hearers(0, Destination::Host(&address)), [1]);
    assert_eq!((trio.hearers(0, CHANNEL), trio.hearers(1, CHANNEL)), (vec![2], vec![]));
}

#[test]
fn without_multicast_a_channel_costs_a_send_for_each_member() {
    let trio = Trio::new(Preset::point_to_point(4), 1);
    trio.run();
    assert_eq!(trio.hearers(0, CHANNEL), [1, 2]);
    assert_eq!(trio.network.counters().sends, 2);
}
