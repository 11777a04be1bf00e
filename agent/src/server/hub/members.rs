//! Who is attached: sessions as they come and go, their rights, and the search for loops.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use gak::{NodeId, TagSet};

use super::{Census, Hub, Limits, Peer, UPSTREAM, random};
use crate::server::Role;
use crate::session::{Attachment, Bucket, Session};
use crate::sets::common;
use crate::transport::{Connection, Failure};
use crate::wire::{Allowed, Frame, Hello, Welcome};
use crate::{Identity, Roster, Transport, View};

/// The most agents in a chain.
const MAX_PATH: usize = 16;
/// Changes of interest or view that a peer may make in a second. Clients make at most 200.
const CHANGES_PER_SECOND: u64 = 250;
/// How long a relay's merged filter holds upstream without being sent again.
const FILTER_LEASE: Duration = Duration::from_secs(6);

/// What the hub needs to know of a connection.
#[derive(Clone, Copy)]
pub(in crate::server) struct Caller {
    pub(in crate::server) address: SocketAddr,
    pub(in crate::server) transport: Transport,
    pub(in crate::server) round_trip: Duration,
}

impl From<&Connection> for Caller {
    fn from(connection: &Connection) -> Self {
        let &Connection { remote: address, transport, round_trip, .. } = connection;
        Self { address, transport, round_trip }
    }
}

impl Peer {
    fn new(role: Role, name: &str, limits: &Limits, now: Instant) -> Self {
        let second = Duration::from_secs(1);
        Self {
            role,
            name: name.to_owned(),
            fingerprint: String::new(),
            session: Session::default(),
            granted: Allowed::default(),
            allowed: Allowed::default(),
            asked: TagSet::new(),
            tags: TagSet::new(),
            denied: TagSet::new(),
            unconfirmed: VecDeque::new(),
            census: Census::Sent,
            filter_lapses: None,
            opens_at: None,
            updates: Bucket::new(limits.updates_per_second, second, now),
            changes: Bucket::new(CHANGES_PER_SECOND, second, now),
            connection: None,
            expires: None,
            seat: None,
            has_spoken: false,
            is_superseded: false,
        }
    }

    fn attach(&mut self, caller: Caller, now: Instant) -> Attachment {
        self.connection = Some((caller.address, caller.transport));
        (self.expires, self.census) = (None, Census::Sent);
        self.unconfirmed.clear();
        self.session.attach(caller.round_trip, now)
    }
}

impl Hub {
    /// Starts or resumes a caller's session. The error is the frame that refuses it.
    pub(in crate::server) fn admit(
        &mut self,
        identity: &Identity,
        hello: &Hello,
        caller: Caller,
        now: Instant,
    ) -> Result<(Welcome, Attachment), Frame> {
        let role = if hello.link { Role::Link } else { Role::Controller };
        match &self.cluster {
            None if hello.link => {
                let reason = "this agent is a relay; link to one that is in a cluster".to_owned();
                return Err(Frame::Refused { reason, for_good: true });
            }
            Some(_) if hello.link => self.check_may_link().map_err(for_now)?,
            _ => {}
        }
        let is_theirs =
            |peer: &Peer| (&peer.fingerprint, peer.role) == (&identity.fingerprint, role);
        let id = match hello.resume.filter(|id| self.peers.get(id).is_some_and(is_theirs)) {
            Some(id) => id,
            None => {
                self.supersede(identity, hello.seat, now);
                self.make_room(now).map_err(for_now)?;
                random()
            }
        };
        let new = || Peer::new(role, &identity.name, &self.limits, now);
        let peer = self.peers.entry(id).or_insert_with(new);
        peer.fingerprint.clone_from(&identity.fingerprint);
        (peer.granted, peer.seat) = (granted(identity), hello.seat);
        self.apply_rights(id, now);

        let path = self.path();
        let peer = self.peers.get_mut(&id).expect("it was just entered");
        let welcome = Welcome { session: id, allowed: peer.allowed.clone(), path };
        Ok((welcome, peer.attach(caller, now)))
    }

    /// Ends the sessions of an agent's earlier runs, as soon as each is known to be cut off.
    fn supersede(&mut self, identity: &Identity, seat: Option<u64>, now: Instant) {
        let is_earlier =
            |peer: &Peer| peer.fingerprint == identity.fingerprint && peer.seat == seat;
        for id in self.select(|peer| seat.is_some() && is_earlier(peer)) {
            match self.peers.get_mut(&id).filter(|peer| peer.session.is_attached()) {
                Some(peer) => peer.is_superseded = true,
                None => self.end(id, now),
            }
        }
    }

    fn make_room(&mut self, now: Instant) -> Result<(), String> {
        let callers = self.peers.iter().filter(|&(&id, _)| id != UPSTREAM);
        if callers.clone().count() < self.limits.sessions {
            return Ok(());
        }
        let absent = callers.filter_map(|(&id, peer)| Some((peer.expires?, id)));
        let full = || format!("the agent is at its limit of {} controllers", self.limits.sessions);
        let (_, longest_absent) = absent.min().ok_or_else(full)?;
        self.end(longest_absent, now);
        Ok(())
    }

    /// A connection has ended. Its session lingers, if the peer is known to have its token.
    pub(in crate::server) fn detach(&mut self, id: u64, on: &Attachment, now: Instant) {
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.session.is_on(on)) else {
            return;
        };
        peer.session.detach();
        peer.connection = None;
        // A relay keeps its commands and its picture for as long as it runs.
        peer.expires = (peer.role != Role::Upstream).then(|| now + self.limits.linger);
        if (!peer.has_spoken || peer.is_superseded) && id != UPSTREAM {
            self.end(id, now);
        }
    }

    /// Forgets a session, with its subscriptions and the entities that came from it.
    pub(in crate::server) fn end(&mut self, id: u64, now: Instant) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.session.detach();
        peer.asked = TagSet::new();
        self.apply_interest(id, false, now);
        self.withdraw(id, now);
        self.peers.remove(&id);
        if id == UPSTREAM {
            self.set_above(Vec::new());
        }
    }

    /// Brings every caller's rights into line with the roster. Those that it no longer admits
    /// lose their sessions; their connections tell them why.
    pub(in crate::server) fn apply_roster(&mut self, roster: &Roster, now: Instant) {
        for id in self.select(|peer| !peer.fingerprint.is_empty()) {
            let Some(peer) = self.peers.get_mut(&id) else { continue };
            match roster.admit(&peer.fingerprint) {
                Ok(identity) => {
                    peer.granted = granted(identity);
                    self.apply_rights(id, now);
                }
                Err(_) => self.end(id, now),
            }
        }
    }

    /// A relay's controllers can do no more than the relay itself may upstream.
    fn apply_rights(&mut self, id: u64, now: Instant) {
        let mut allowed = self.peers[&id].granted.clone();
        let home = self.peers.get(&UPSTREAM).filter(|peer| peer.role == Role::Upstream);
        if let Some(home) =
            home.filter(|home| id != UPSTREAM && home.session.counts.connections > 0)
        {
            allowed.read = common(&allowed.read, &home.granted.write);
            allowed.write = common(&allowed.write, &home.granted.read);
        }
        if let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.allowed != allowed) {
            if id != UPSTREAM {
                peer.session.notify(Frame::Allowed(allowed.clone()));
            }
            peer.allowed = allowed;
            self.apply_interest(id, false, now);
        }
    }

    /// The agent upstream is sent what this one may write there, and may send what it may read.
    pub(super) fn take_own_rights(&mut self, own: &Allowed, now: Instant) {
        if let Some(upstream) = self.peers.get_mut(&UPSTREAM) {
            upstream.granted = Allowed { read: own.write.clone(), write: own.read.clone() };
        }
        self.select(|_| true).into_iter().for_each(|id| self.apply_rights(id, now));
    }

    /// Makes a place for the agent upstream, where a relay's commands wait until it answers.
    /// Returns whether there was none, so that there is no session to resume.
    pub(in crate::server) fn expect_upstream(
        &mut self,
        name: &str,
        view: &View,
        now: Instant,
    ) -> bool {
        if self.peers.contains_key(&UPSTREAM) {
            return false;
        }
        let role = if self.cluster.is_some() { Role::Link } else { Role::Upstream };
        let mut peer = Peer::new(role, name, &self.limits, now);
        peer.session.asking.view = view.clone();
        peer.session.asking.lease = (role == Role::Upstream).then_some(FILTER_LEASE);
        self.peers.insert(UPSTREAM, peer);
        self.revise();
        true
    }

    pub(in crate::server) fn attach_upstream(
        &mut self,
        welcome: &Welcome,
        is_resumed: bool,
        caller: Caller,
        now: Instant,
    ) -> Result<Attachment, Failure> {
        self.check_may_link().map_err(Failure::Broken)?;
        self.take_path(&welcome.path)?;
        let peer = self.peers.get_mut(&UPSTREAM).ok_or_else(Failure::replaced)?;
        let is_restart = !is_resumed && peer.has_spoken;
        if !is_resumed {
            peer.session.restart();
        }
        if !is_resumed && peer.role == Role::Link {
            peer.session.asking.revision = 0;
            peer.opens_at = Some(now + Duration::from_millis(250) + 4 * caller.round_trip);
        }
        let attachment = peer.attach(caller, now);
        self.take_own_rights(&welcome.allowed, now);
        self.pass_on_fates();
        if is_restart {
            self.report_loss(UPSTREAM);
        }
        Ok(attachment)
    }

    /// Each agent has at most one upstream, so a loop puts an agent on its own path.
    pub(super) fn take_path(&mut self, path: &[u64]) -> Result<(), Failure> {
        let fault = if path.contains(&self.id) {
            "it is downstream of this agent, so attaching would make a loop".to_owned()
        } else if path.len() >= MAX_PATH {
            format!("a chain is limited to {MAX_PATH} agents")
        } else {
            self.set_above(path.to_vec());
            return Ok(());
        };
        self.set_above(Vec::new());
        Err(Failure::Broken(fault))
    }

    fn set_above(&mut self, above: Vec<u64>) {
        if self.above != above {
            self.above = above;
            let path = Frame::Path(self.path());
            let below = self.peers.iter_mut().filter(|(id, _)| **id != UPSTREAM);
            below.for_each(|(_, peer)| peer.session.notify(path.clone()));
        }
    }

    fn path(&self) -> Vec<u64> {
        [&[self.id], &self.above[..]].concat()
    }

    /// Tells the agent upstream that this one is stopping, if there is a connection to do so on.
    pub(in crate::server) fn say_goodbye(&mut self) -> bool {
        self.is_stopping = true;
        let upstream = self.peers.get_mut(&UPSTREAM).filter(|peer| peer.session.is_attached());
        upstream.map(|peer| peer.session.notify(Frame::Bye)).is_some()
    }

    pub(in crate::server) fn has_upstream(&self) -> bool {
        !self.above.is_empty()
    }

    pub(in crate::server) fn has_links(&self) -> bool {
        self.peers.values().any(|peer| peer.role == Role::Link)
    }

    /// With one linking agent to a cluster, no update can leave by one and come back by another.
    pub(in crate::server) fn check_may_link(&self) -> Result<(), String> {
        let Some(port) = &self.cluster else { return Ok(()) };
        port.node.ok_or("the agent has yet to join its cluster")?;
        match port.rival {
            Some(rival) => {
                Err(format!("the cluster is linked through another agent, host {rival}"))
            }
            None => Ok(()),
        }
    }

    pub(in crate::server) fn set_rival(&mut self, rival: Option<NodeId>, now: Instant) {
        self.cluster.iter_mut().for_each(|port| port.rival = rival);
        if rival.is_some() {
            let links =
                self.select(|peer| peer.role == Role::Link && peer.session.counts.connections > 0);
            links.into_iter().for_each(|id| self.end(id, now));
        }
    }
}

fn granted(identity: &Identity) -> Allowed {
    Allowed { read: identity.rights.read.clone(), write: identity.rights.write.clone() }
}

fn for_now(reason: String) -> Frame {
    Frame::Refused { reason, for_good: false }
}
