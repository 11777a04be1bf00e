//! The invariants, checked from what applications do and see, with no knowledge of the protocol.

use std::collections::{BTreeMap, BTreeSet};

use gak_node::{Delivery, Loss, NodeId, Tag, Time, Update};

struct Published {
    from: NodeId,
    tag: Tag,
    reliable: bool,
    len: usize,
    at: Time,
}

#[derive(Default)]
struct Subscriber {
    /// Each tag, and once it is live, the hosts that were responsive then.
    tags: BTreeMap<Tag, Option<BTreeSet<NodeId>>>,
    /// Unsubscribed while updates could be waiting unread.
    unread: BTreeSet<Tag>,
    owed: BTreeSet<usize>,
    received: BTreeSet<usize>,
    last_reliable: BTreeMap<NodeId, usize>,
    /// What it has been told that it lost, by publisher. An unknown count covers any.
    told: BTreeMap<NodeId, u64>,
}

#[derive(Default)]
pub(crate) struct Checker {
    updates: Vec<Published>,
    hosts: BTreeMap<NodeId, Subscriber>,
    /// From this time on the network is sound, and has had time to heal.
    pub(crate) sound_from: Time,
    pub(crate) deliveries: usize,
}

/// The update's number, then a pattern whose odd period shows any fragment out of place.
fn payload(number: usize, len: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..251).map(|at| (at + number) as u8).collect();
    let mut payload = period.repeat(len.div_ceil(period.len()));
    payload[..8].copy_from_slice(&(number as u64).to_le_bytes());
    payload.truncate(len);
    payload
}

impl Checker {
    fn host(&mut self, host: NodeId) -> &mut Subscriber {
        self.hosts.entry(host).or_default()
    }

    pub(crate) fn subscribed(&mut self, host: NodeId, tag: Tag) {
        self.host(host).tags.entry(tag).or_default();
    }

    pub(crate) fn live(&mut self, host: NodeId, tag: Tag, responsive: &BTreeSet<NodeId>) {
        self.host(host)
            .tags
            .entry(tag)
            .and_modify(|live| _ = live.get_or_insert(responsive.clone()));
    }

    pub(crate) fn unsubscribed(&mut self, host: NodeId, tag: Tag) {
        let subscriber = self.hosts.entry(host).or_default();
        subscriber.tags.remove(&tag);
        subscriber.unread.insert(tag);
        subscriber.owed.retain(|&update| self.updates[update].tag != tag);
    }

    pub(crate) fn drained(&mut self, host: NodeId) {
        self.host(host).unread.clear();
    }

    /// A host has stopped. Unless it flushed first, nothing more is owed of its updates.
    pub(crate) fn stopped(&mut self, host: NodeId, flushed: bool) {
        self.hosts.remove(&host);
        for subscriber in self.hosts.values_mut().filter(|_| !flushed) {
            subscriber.owed.retain(|&update| self.updates[update].from != host);
        }
    }

    /// The network may lose things from now until further notice, and what is in flight with them.
    pub(crate) fn unsound(&mut self, in_flight_since: Time) {
        self.sound_from = Time::NEVER;
        for subscriber in self.hosts.values_mut() {
            let kept = |update: &Published| update.reliable || update.at < in_flight_since;
            subscriber.owed.retain(|&update| kept(&self.updates[update]));
        }
    }

    /// The payload for the next update, at least 8 bytes long.
    pub(crate) fn next_payload(&self, len: usize) -> Vec<u8> {
        payload(self.updates.len(), len)
    }

    pub(crate) fn published(
        &mut self,
        at: Time,
        from: NodeId,
        tag: Tag,
        delivery: Delivery,
        len: usize,
    ) {
        let (reliable, sound) = (delivery == Delivery::Reliable, at >= self.sound_from);
        for subscriber in self.hosts.values_mut() {
            let Some(Some(responsive)) = subscriber.tags.get(&tag) else { continue };
            if sound || reliable && responsive.contains(&from) {
                subscriber.owed.insert(self.updates.len());
            }
        }
        self.updates.push(Published { from, tag, reliable, len, at });
    }

    pub(crate) fn delivered(&mut self, host: NodeId, update: Result<Update, Loss>) {
        let subscriber = self.hosts.entry(host).or_default();
        let update = match update {
            Ok(update) => update,
            Err(Loss { from, count, .. }) => {
                let told = subscriber.told.entry(from).or_default();
                return *told = told.saturating_add(count.unwrap_or(u64::MAX));
            }
        };
        let number = u64::from_le_bytes(update.payload[..8].try_into().unwrap()) as usize;
        let Published { from, tag, reliable, len, .. } = self.updates[number];
        assert_eq!((update.from, update.tag, update.reliable), (from, tag, reliable));
        assert!(update.payload == payload(number, len), "torn: update {number} at {host}");
        let wanted = subscriber.tags.contains_key(&tag) || subscriber.unread.contains(&tag);
        assert!(wanted, "false hit: update {number} at {host}");
        assert!(subscriber.received.insert(number), "duplicate: update {number} at {host}");
        if reliable {
            let last = subscriber.last_reliable.insert(from, number);
            assert!(last < Some(number), "out of order: update {number} at {host}");
        }
        subscriber.owed.remove(&number);
        self.deliveries += 1;
    }

    /// What a host has been told that it lost from another, and what it in fact lacks.
    pub(crate) fn losses(&self, host: NodeId, from: NodeId) -> (u64, u64) {
        let subscriber = &self.hosts[&host];
        let lacking = subscriber.owed.iter().map(|&update| &self.updates[update]);
        let lacking = lacking.filter(|update| update.from == from && update.reliable).count();
        (subscriber.told.get(&from).copied().unwrap_or(0), lacking as u64)
    }

    /// Once all is quiet: whatever was owed has come, or its loss has been reported.
    pub(crate) fn check_complete(&self) {
        for (&host, subscriber) in &self.hosts {
            for &number in &subscriber.owed {
                let Published { from, tag, reliable, at, .. } = self.updates[number];
                let (told, lacking) = self.losses(host, from);
                assert!(
                    reliable && told >= lacking,
                    "missed: update {number} (reliable: {reliable}) on tag {tag} from {from} at {at:?}, \
                     by {host}, which lacks {lacking} reliable updates and was told of {told}"
                );
            }
        }
    }

    pub(crate) fn any_loss_reported(&self) -> bool {
        self.hosts.values().any(|subscriber| !subscriber.told.is_empty())
    }
}
