//! The other hosts, and whether each is alive.
//!
//! A host is *responsive* while it is heard or the aggregator vouches for it. In doubt it is pinged,
//! and after some unanswered pings it is *silent*: nothing waits for it, though it is still sent
//! its updates. After the host timeout it is *absent*, and sent nothing; its record is kept a while,
//! in case it was only paused or cut off.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use gak::{ChannelId, HostId, NodeId};
use gak_channels::{Address, Time};

use super::record::Replica;
use crate::wire::Identity;

/// The most hosts in a cluster.
pub(super) const MAX_HOSTS: usize = 2048;
/// A heartbeat is late after this; one passed on by the aggregator, after twice as long.
pub(super) const LATE: Duration = Duration::from_millis(1250);
/// Doubt is counted in pings, not in time, so that a pause of this host condemns no other.
const SILENT_AFTER_PINGS: u32 = 8;
const MAX_ROUND_TRIP: Duration = Duration::from_millis(400);
const MAX_ABSENT: usize = 64;
const KEEP_ABSENT: Duration = Duration::from_secs(600);
const MAX_DEPARTED: usize = 1024;

#[derive(Debug)]
pub(super) struct Peer {
    pub(super) id: NodeId,
    /// Its number in this host's addresser.
    pub(super) slot: HostId,
    pub(super) address: Address,
    pub(super) identity: Identity,
    pub(super) reach: Vec<ChannelId>,
    pub(super) replica: Replica,
    /// The version of this host's record that it is known to have.
    pub(super) has_version: u64,
    pub(super) present: bool,
    pub(super) heard: Time,
    pub(super) vouched: Time,
    /// The least measured, since a sample may include a pause.
    pub(super) round_trip: Option<Duration>,
    /// Pings since it was last heard.
    pings: u32,
    ping_at: Time,
}

impl Peer {
    pub(super) fn is_responsive(&self) -> bool {
        self.present && self.pings <= SILENT_AFTER_PINGS
    }

    pub(super) fn hears_control(&self) -> bool {
        self.reach.last() == Some(&ChannelId::CONTROL)
    }

    pub(super) fn hear(&mut self, now: Time) {
        (self.heard, self.vouched, self.pings, self.ping_at) = (now, now, 0, Time::NEVER);
    }
}

/// What [`Members::poll`] finds.
pub(super) enum Finding {
    Ping(NodeId),
    Silent(NodeId),
    Absent(NodeId),
    Forgotten(NodeId),
}

#[derive(Debug)]
pub(super) struct Members {
    me: NodeId,
    timeout: Duration,
    /// Oldest first, since a [`NodeId`] starts with its host's starting time.
    peers: BTreeMap<NodeId, Peer>,
    free_slots: Vec<HostId>,
    /// Hosts that said goodbye, whom a stale frame must not bring back.
    departed: VecDeque<NodeId>,
    deadline: Time,
    /// When this host last woke from a pause.
    resumed: Option<Time>,
}

impl Members {
    pub(super) fn new(me: NodeId, timeout: Duration) -> Self {
        Self {
            me,
            timeout,
            peers: Default::default(),
            free_slots: Default::default(),
            departed: Default::default(),
            deadline: Time::NEVER,
            resumed: None,
        }
    }

    pub(super) fn get(&self, id: NodeId) -> Option<&Peer> {
        self.peers.get(&id)
    }

    pub(super) fn get_mut(&mut self, id: NodeId) -> Option<&mut Peer> {
        self.peers.get_mut(&id)
    }

    pub(super) fn in_slot(&self, slot: HostId) -> Option<&Peer> {
        self.peers.values().find(|peer| peer.slot == slot)
    }

    pub(super) fn present(&self) -> impl Iterator<Item = &Peer> + Clone {
        self.peers.values().filter(|peer| peer.present)
    }

    pub(super) fn present_mut(&mut self) -> impl Iterator<Item = &mut Peer> {
        self.peers.values_mut().filter(|peer| peer.present)
    }

    pub(super) fn responsive(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values().filter(|peer| peer.is_responsive())
    }

    pub(super) fn is_alone(&self) -> bool {
        self.present().next().is_none()
    }

    /// The oldest other host that answers.
    pub(super) fn oldest(&self) -> Option<NodeId> {
        self.responsive().next().map(|peer| peer.id)
    }

    /// The host that aggregates and plans: the oldest that answers. Hosts need not agree on it.
    pub(super) fn aggregator(&self) -> NodeId {
        self.oldest().map_or(self.me, |oldest| oldest.min(self.me))
    }

    /// The round trip to the oldest other host, as far as timeouts allow for it.
    pub(super) fn round_trip(&self) -> Duration {
        let oldest = self.responsive().find_map(|peer| peer.round_trip);
        oldest.unwrap_or_default().min(MAX_ROUND_TRIP)
    }

    /// A hash of who is present, by which two hosts can tell that they see the same cluster.
    pub(super) fn roster_hash(&self) -> NodeId {
        let mix =
            |id: NodeId| (id.0 ^ id.0 >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9).rotate_left(31);
        NodeId(self.present().map(|peer| mix(peer.id)).fold(mix(self.me), u64::wrapping_add))
    }

    pub(super) fn has_departed(&self, id: NodeId) -> bool {
        !self.peers.contains_key(&id) && self.departed.contains(&id)
    }

    /// Whether a host has not been heard since this one was paused, but for what had queued up.
    pub(super) fn went_unwatched(&self, id: NodeId) -> bool {
        self.peers
            .get(&id)
            .zip(self.resumed)
            .is_some_and(|(peer, resumed)| peer.vouched < resumed + LATE)
    }

    /// Notes that this host's timers have not run for `gap`. They run every second unless it is paused.
    pub(super) fn note_gap(&mut self, now: Time, gap: Duration) {
        if gap > 2 * LATE {
            self.resumed = Some(now);
        }
    }

    /// Adds a host, unless the cluster is full, and returns its slot.
    pub(super) fn add(&mut self, now: Time, id: NodeId, address: Address) -> Option<HostId> {
        let next = HostId(self.peers.len() as u16 + 1);
        let slot = self.free_slots.pop().or((next.index() < MAX_HOSTS).then_some(next))?;
        let peer = Peer {
            id,
            slot,
            address,
            identity: Identity::default(),
            reach: Vec::new(),
            replica: Replica::default(),
            has_version: 0,
            present: true,
            heard: now,
            vouched: now,
            round_trip: None,
            pings: 0,
            ping_at: Time::NEVER,
        };
        self.peers.insert(id, peer);
        self.deadline = self.deadline.min(now + LATE);
        Some(slot)
    }

    pub(super) fn remove(&mut self, id: NodeId, for_good: bool) -> Option<Peer> {
        let peer = self.peers.remove(&id)?;
        self.free_slots.push(peer.slot);
        if for_good {
            self.departed.truncate(MAX_DEPARTED - 1);
            self.departed.push_front(id);
        }
        self.deadline = Time::ZERO; // The aggregator may have changed.
        Some(peer)
    }

    /// Pings a host until it answers.
    pub(super) fn doubt(&mut self, now: Time, id: NodeId) {
        if let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.ping_at == Time::NEVER) {
            (peer.ping_at, self.deadline) = (now, self.deadline.min(now));
        }
    }

    pub(super) fn deadline(&self) -> Time {
        self.deadline
    }

    pub(super) fn poll(&mut self, now: Time) -> Vec<Finding> {
        let mut findings = Vec::new();
        if now < self.deadline {
            return findings;
        }
        let aggregator = self.aggregator();
        self.deadline = now + LATE;
        for peer in self.peers.values_mut() {
            let doubt_at = match aggregator {
                _ if peer.ping_at != Time::NEVER => peer.ping_at,
                id if id == peer.id || id == self.me => peer.vouched + LATE,
                _ => peer.vouched + 2 * LATE,
            };
            if now < doubt_at {
                self.deadline = self.deadline.min(doubt_at);
                continue;
            }
            peer.pings = peer.pings.saturating_add(1);
            let wait_ms = match peer.pings {
                _ if !peer.present => 2000,
                1 => 25,
                2 => 50,
                3..=SILENT_AFTER_PINGS => 100,
                _ => 250,
            };
            peer.ping_at = now + Duration::from_millis(wait_ms);
            self.deadline = self.deadline.min(peer.ping_at);
            // Looking for the absent is the aggregator's job: it will vouch for any that it finds.
            if peer.present || aggregator == self.me {
                findings.push(Finding::Ping(peer.id));
            }
            if peer.pings == SILENT_AFTER_PINGS + 1 {
                findings.push(Finding::Silent(peer.id));
            }
            if peer.present && !peer.is_responsive() && now - peer.vouched > self.timeout {
                findings.push(Finding::Absent(peer.id));
            }
        }

        let mut absent: Vec<_> = self.peers.values().filter(|peer| !peer.present).collect();
        absent.sort_by_key(|peer| now - peer.vouched);
        let stale = |&(rank, peer): &(usize, &&Peer)| {
            rank >= MAX_ABSENT || now - peer.vouched > KEEP_ABSENT
        };
        findings.extend(
            absent.iter().enumerate().filter(stale).map(|(_, peer)| Finding::Forgotten(peer.id)),
        );
        findings
    }
}
