//! Routers on a perfect network, in virtual time.

use std::collections::VecDeque;
use std::time::Duration;

use gak::{NodeId, TagSet};
use gak_agent::dis::{Options, Router};

pub(crate) const RANGE_M: f64 = 5_000.0;

pub(crate) fn simulator() -> Options {
    Options::new(RANGE_M)
}

pub(crate) fn viewer() -> Options {
    let mut options = Options::new(0.0);
    options.everything = true;
    options
}

pub(crate) struct Exercise {
    pub(crate) routers: Vec<Router>,
    pub(crate) subscribed: Vec<TagSet>,
    now: Duration,
}

impl Exercise {
    pub(crate) fn new(options: impl IntoIterator<Item = Options>) -> Self {
        let router = |(id, options)| Router::new(NodeId(id), options).unwrap();
        let routers: Vec<_> = (0..).zip(options).map(router).collect();
        let subscribed = vec![TagSet::new(); routers.len()];
        let mut exercise = Self { routers, subscribed, now: Duration::ZERO };
        exercise.wait(0);
        exercise
    }

    pub(crate) fn wait(&mut self, seconds: u64) {
        for step in (0..=seconds).map(|step| Duration::from_secs(step.min(1))) {
            self.now += step;
            for (router, subscribed) in self.routers.iter_mut().zip(&mut self.subscribed) {
                let changes = router.tick(self.now);
                subscribed.union_with(&changes.joined);
                subscribed.subtract(&changes.left);
            }
        }
    }

    /// Sends a datagram from one simulator, and returns who got what.
    pub(crate) fn send(&mut self, from: usize, datagram: &[u8]) -> Vec<(usize, Vec<u8>)> {
        let (mut updates, mut delivered) = (VecDeque::new(), Vec::new());
        self.routers[from].uplink(self.now, datagram, |tag, payload| {
            updates.push_back((from, tag, payload.to_vec()));
        });
        while let Some((sender, tag, payload)) = updates.pop_front() {
            for (host, router) in self.routers.iter_mut().enumerate() {
                if host != sender && self.subscribed[host].contains(tag) {
                    let relay =
                        |tag, payload: &[u8]| updates.push_back((host, tag, payload.to_vec()));
                    delivered.extend(
                        router.downlink(tag, &payload, relay).map(|pdu| (host, pdu.to_vec())),
                    );
                }
            }
        }
        self.wait(0);
        delivered
    }

    /// Sends one PDU, and returns the simulators that got it, once for each copy.
    pub(crate) fn hearers(&mut self, from: usize, pdu: Vec<u8>) -> Vec<usize> {
        let (mut hosts, copies): (Vec<_>, Vec<_>) = self.send(from, &pdu).into_iter().unzip();
        assert!(copies.iter().all(|copy| *copy == pdu));
        hosts.sort_unstable();
        hosts
    }
}
