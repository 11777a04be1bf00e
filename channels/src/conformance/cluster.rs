//! Drives the hosts under test from one thread.

use std::thread;
use std::time::{Duration, Instant};

use gak::ChannelId;

use super::Hosts;
use crate::{Address, Channel, Destination, Transmit};

/// Long enough for a loaded machine. Only a failing test waits this long.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);
/// Starts the datagrams that only find out whether a path is open.
const PROBE: &[u8] = b"probe";

pub(super) struct Cluster {
    pub(super) hosts: Hosts,
    pub(super) addresses: Vec<Address>,
    inboxes: Vec<Vec<Vec<u8>>>,
    probes: u64,
}

impl Cluster {
    /// Waits until every host hears every other, since some fabrics connect on first use.
    pub(super) fn new(hosts: Hosts) -> Self {
        let count = hosts.len();
        let addresses: Vec<_> = hosts.iter().map(|host| host.address()).collect();
        let inboxes = vec![Vec::new(); count];
        let mut cluster = Self { hosts, addresses: addresses.clone(), inboxes, probes: 0 };
        for from in 0..count {
            for to in (0..count).filter(|to| *to != from) {
                cluster.probe(from, Destination::Host(&addresses[to]), to);
            }
        }
        cluster
    }

    /// Joins, and waits until the channel carries traffic from `sender`.
    pub(super) fn join(&mut self, host: usize, id: ChannelId, sender: usize) -> Box<dyn Channel> {
        let channel = self.hosts[host].join(id).expect("join");
        assert_eq!(channel.id(), id);
        self.probe(sender, Destination::Channel(id), host);
        channel
    }

    /// Sends until `receiver` hears.
    pub(super) fn probe(&mut self, from: usize, to: Destination<'_>, receiver: usize) {
        self.probes += 1;
        let probe = [PROBE, &self.probes.to_le_bytes()].concat();
        self.until("a probe arrives", |cluster| {
            cluster.hosts[from].send(&[Transmit::one(to, &probe)]);
            cluster.inboxes[receiver].contains(&probe)
        });
    }

    pub(super) fn send(&mut self, from: usize, mut batch: &[Transmit<'_>]) {
        self.until("the batch is taken", |cluster| {
            batch = &batch[cluster.hosts[from].send(batch)..];
            batch.is_empty()
        });
    }

    pub(super) fn send_on(&mut self, from: usize, channel: ChannelId, bytes: &[u8]) {
        self.send(from, &[Transmit::one(Destination::Channel(channel), bytes)]);
    }

    pub(super) fn send_to(&mut self, from: usize, to: usize, bytes: &[u8]) {
        let address = self.addresses[to];
        self.send(from, &[Transmit::one(Destination::Host(&address), bytes)]);
    }

    /// Checks that `host` has received just these since the last check, in any order.
    pub(super) fn expect(&mut self, host: usize, expected: &[&[u8]]) {
        self.until("the datagrams arrive", |cluster| cluster.heard(host).len() >= expected.len());
        // Strays and duplicates get a little while to show themselves.
        (0..10).for_each(|_| self.poll());
        let (mut heard, mut expected) = (self.heard(host), expected.to_vec());
        heard.sort_unstable();
        expected.sort_unstable();
        let lengths = |all: &[&[u8]]| all.iter().map(|one| one.len()).collect::<Vec<_>>();
        assert_eq!(lengths(&heard), lengths(&expected), "lengths received by host {host}");
        assert!(heard == expected, "host {host} received altered datagrams");
        self.inboxes[host].clear();
    }

    pub(super) fn until(&mut self, what: &str, mut done: impl FnMut(&Self) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !done(self) {
            assert!(Instant::now() < deadline, "timed out waiting until {what}");
            self.poll();
        }
    }

    fn heard(&self, host: usize) -> Vec<&[u8]> {
        self.inboxes[host].iter().map(Vec::as_slice).filter(|d| !d.starts_with(PROBE)).collect()
    }

    /// Every host receives, senders too, since some fabrics make progress only then.
    fn poll(&mut self) {
        for (host, inbox) in self.hosts.iter().zip(&mut self.inboxes) {
            let mut calls = 0;
            let reported = host.receive(Duration::from_micros(200), &mut |received| {
                calls += 1;
                inbox.extend(received.datagrams().map(<[u8]>::to_vec));
            });
            assert_eq!(reported, calls, "receive must return how often it called the sink");
        }
        thread::yield_now();
    }
}

/// Bytes that differ by position and by `seed`.
pub(super) fn pattern(len: usize, seed: usize) -> Vec<u8> {
    (0..len).map(|at| ((at + seed * 7) % 251) as u8).collect()
}
