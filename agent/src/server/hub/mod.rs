//! The switchboard of an agent, without I/O: its peers' sessions, and what passes between them.
//!
//! An agent has a *home*, where controllers' updates go and their subscriptions are met: a
//! cluster, or for a relay the agent upstream. What comes from one side goes to every other that
//! wants it, and each side is asked for what all the others want.

mod interest;
mod members;
#[cfg(test)]
mod tests;
mod traffic;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use gak::{NodeId, TagSet};
use gak_interest::Subscriptions;
use tokio::sync::Notify;

pub(super) use traffic::Job;

use super::{AgentStats, PeerStats, Role};
use crate::session::{Attachment, Bucket, Fates, Session, Step};
use crate::transport::Failure;
use crate::wire::{Allowed, Frame};
use crate::{Picture, Transport};

/// Peers go by their session's token, but for these two sources.
pub(super) const CLUSTER: u64 = 0;
pub(super) const UPSTREAM: u64 = 1;
/// How soon a frame for which there was no room is tried again.
const RETRY: Duration = Duration::from_millis(5);

pub(super) struct Hub {
    /// Names this run of the agent in paths.
    id: u64,
    /// The agents upstream, nearest first.
    above: Vec<u64>,
    limits: Limits,
    peers: HashMap<u64, Peer>,
    picture: Picture,
    /// In a relay, the entities that its controllers have sent upstream.
    relayed: Picture,
    /// How many controllers want each tag.
    controllers: Subscriptions,
    /// Counts changes to what peers want, and how many of them have been passed on.
    revision: u64,
    told: u64,
    /// `None` in a relay.
    pub(super) cluster: Option<ClusterPort>,
    /// Has [`tick`](Self::tick) called soon.
    pub(super) changed: Arc<Notify>,
    pub(super) refusals: u64,
    pub(super) is_stopping: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub(super) sessions: usize,
    pub(super) updates_per_second: u64,
    pub(super) linger: Duration,
}

/// What the hub and the cluster's thread leave for each other.
pub(super) struct ClusterPort {
    /// `None` until the agent has joined. Callers may attach meanwhile, but their updates wait.
    pub(super) node: Option<NodeId>,
    pub(super) wake: Arc<Notify>,
    /// What peers want from the cluster, and its revision, until the thread takes it.
    pub(super) subscribe: Option<(TagSet, u64)>,
    /// Another agent of this cluster that has the better claim to link it.
    rival: Option<NodeId>,
    /// What the cluster's other hosts want.
    wanted: TagSet,
    jobs: VecDeque<Job>,
    job_bytes: usize,
    last_job: u64,
    fates: Fates,
}

struct Peer {
    role: Role,
    name: String,
    fingerprint: String,
    session: Session,
    /// By its identity; then as narrowed by a relay's own rights. It is sent what it may `read`.
    granted: Allowed,
    allowed: Allowed,
    /// What it has asked for, and the part of that which it may read.
    asked: TagSet,
    tags: TagSet,
    /// The rest, which it has been told of.
    denied: TagSet,
    /// Revisions of its interest that wait for those of the hub to be live.
    unconfirmed: VecDeque<(u64, u64)>,
    census: Census,
    filter_lapses: Option<Instant>,
    /// A link asks for nothing until there has been time to find a loop. `None` is not yet known.
    opens_at: Option<Instant>,
    updates: Bucket,
    changes: Bucket,
    connection: Option<(SocketAddr, Transport)>,
    /// When the session ends if it stays without a connection.
    expires: Option<Instant>,
    seat: Option<u64>,
    has_spoken: bool,
    /// A later run of the same agent has attached.
    is_superseded: bool,
}

enum Census {
    AwaitsLive,
    Due(Instant),
    Sent,
}

impl Hub {
    /// An agent with no cluster is a relay.
    pub(super) fn new(has_cluster: bool, limits: Limits) -> Self {
        let cluster = has_cluster.then(|| ClusterPort {
            node: None,
            wake: Arc::default(),
            subscribe: None,
            rival: None,
            wanted: TagSet::new(),
            jobs: VecDeque::new(),
            job_bytes: 0,
            last_job: 0,
            fates: Fates::default(),
        });
        Self {
            id: random(),
            above: Vec::new(),
            limits,
            peers: HashMap::default(),
            picture: Picture::default(),
            relayed: Picture::default(),
            controllers: Subscriptions::new(),
            revision: 1,
            told: 0,
            cluster,
            changed: Arc::default(),
            refusals: 0,
            is_stopping: false,
        }
    }

    pub(super) fn session(&mut self, peer: u64, on: &Attachment) -> Option<&mut Session> {
        self.peers.get_mut(&peer).map(|peer| &mut peer.session).filter(|session| session.is_on(on))
    }

    /// Acts on one frame from a peer.
    pub(super) fn receive(
        &mut self,
        (id, on): (u64, &Attachment),
        (frame, size): (&Frame, usize),
        now: Instant,
    ) -> Result<Step, Failure> {
        let is_full = self.session(id, on).ok_or_else(Failure::replaced)?.receipts.is_full();
        let step = match frame {
            Frame::Reliable { .. } | Frame::Lost { .. } if is_full => Step::Again(now + RETRY),
            Frame::Update(message) => self.take_update(id, message, None, now),
            Frame::Reliable { number, message } => {
                self.take_update(id, message, Some(*number), now)
            }
            Frame::Interest(interest) => self.take_interest(id, interest, now)?,
            Frame::View { view, lease_ms } => self.take_view(id, view, *lease_ms, now)?,
            other => {
                self.take_notice(id, other, now)?;
                Step::Taken
            }
        };
        if let (Step::Taken, Some(peer)) = (&step, self.peers.get_mut(&id)) {
            peer.has_spoken = true;
            peer.session.took(frame, size, now);
            if matches!(frame, Frame::Settled { .. }) && peer.role == Role::Upstream {
                self.pass_on_fates();
            }
        }
        Ok(step)
    }

    fn take_notice(&mut self, id: u64, frame: &Frame, now: Instant) -> Result<(), Failure> {
        let role = self.peers[&id].role;
        match *frame {
            Frame::Bye if id != UPSTREAM => {
                self.end(id, now);
                return Err(Failure::broken("it said goodbye"));
            }
            Frame::Lost { number, count } => self.take_loss(id, number, count),
            Frame::Live(revision) if role == Role::Upstream => self.confirm(revision, now),
            Frame::Census(ref census) if role != Role::Controller => self.sweep(id, census, now),
            Frame::Path(ref path) if id == UPSTREAM => self.take_path(path)?,
            Frame::Allowed(ref allowed) if id == UPSTREAM => self.take_own_rights(allowed, now),
            Frame::Denied(ref reason) if id == UPSTREAM => {
                tracing::warn!(reason, "refused upstream")
            }
            _ => {}
        }
        Ok(())
    }

    /// Runs the timers, and passes on changes of interest.
    pub(super) fn tick(&mut self, now: Instant) {
        let due = |at: Option<Instant>| at.is_some_and(|at| at <= now);
        for id in self.select(|peer| due(peer.expires)) {
            tracing::info!(peer = self.peers[&id].name, "session expired");
            self.end(id, now);
        }
        for id in self.select(|peer| due(peer.filter_lapses) && peer.session.is_attached()) {
            self.fail_open(id, now);
        }
        for peer in self.peers.values_mut() {
            if matches!(peer.census, Census::Due(at) if at <= now) {
                peer.census = Census::Sent;
                peer.session.send_census();
            }
            // A link that has just opened has yet to ask for anything.
            self.revision += u64::from(due(peer.opens_at) && peer.session.asking.revision == 0);
        }
        if self.told < self.revision {
            self.told = self.revision;
            self.pass_on_interest(now);
        }
    }

    pub(super) fn stats(&self) -> AgentStats {
        let describe = |(&session, peer): (&u64, &Peer)| {
            let (entities, queued_bytes) = peer.session.load();
            PeerStats {
                name: peer.name.clone(),
                // The rest of the token stays between the agent and its peer.
                session: session as u32,
                role: peer.role,
                address: peer.connection.map(|(address, _)| address),
                transport: peer.connection.map(|(_, transport)| transport),
                tags: peer.tags.len(),
                entities,
                queued_bytes,
                counts: peer.session.counts,
            }
        };
        let mut peers: Vec<_> = self.peers.iter().map(describe).collect();
        peers.sort_by(|a, b| (&a.name, a.session).cmp(&(&b.name, b.session)));
        AgentStats { peers, entities: self.picture.len(), refusals: self.refusals }
    }

    fn select(&self, which: impl Fn(&Peer) -> bool) -> Vec<u64> {
        self.peers.iter().filter(|(_, peer)| which(peer)).map(|(&id, _)| id).collect()
    }

    fn revise(&mut self) {
        self.revision += 1;
        self.changed.notify_one();
    }
}

/// A number that nobody can guess, and that is not a fixed source's.
pub(super) fn random() -> u64 {
    let bytes = ring::rand::generate(&ring::rand::SystemRandom::new());
    u64::from_le_bytes(bytes.expect("the system has random numbers").expose()).max(UPSTREAM + 1)
}
