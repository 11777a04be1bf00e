//! Updates on their way through the hub, and the fates of commands on their way back.

use std::time::Instant;

use gak::TagSet;
use gak_interest::retained::Change;
use gak_node::MAX_PAYLOAD;

use super::{CLUSTER, Hub, RETRY, UPSTREAM};
use crate::keys::Ranges;
use crate::server::Role;
use crate::session::{Receipt, Step};
use crate::wire::{Frame, Message};
use crate::{Entity, Fate, reserved};

/// Peers' updates that may wait for the cluster.
const JOB_BYTES: usize = 8 << 20;
/// Past this, peers may add no more entities.
const PICTURE_BYTES: usize = 512 << 20;

/// Something to publish in the cluster.
pub(in crate::server) struct Job {
    pub(in crate::server) number: u64,
    pub(in crate::server) message: Message,
    pub(in crate::server) reliable: bool,
}

impl Hub {
    /// An update from a peer, with its number if it is reliable.
    pub(super) fn take_update(
        &mut self,
        id: u64,
        message: &Message,
        number: Option<u64>,
        now: Instant,
    ) -> Step {
        let is_home_full = match &self.cluster {
            Some(port) => port.node.is_none() || port.job_bytes >= JOB_BYTES,
            None => {
                number.is_some()
                    && self.peers.get(&UPSTREAM).is_some_and(|up| up.session.log.is_full())
            }
        };
        let Some(peer) = self.peers.get_mut(&id) else { return Step::Taken };
        if number.is_some_and(|number| peer.session.receipts.is_repeat(number)) {
            return Step::Taken;
        }
        let role = peer.role;
        if role != Role::Upstream && is_home_full {
            return Step::Again(now + RETRY);
        }
        if let Some(at) = (id != UPSTREAM).then(|| peer.updates.try_spend(now)).flatten() {
            return Step::Again(at);
        }

        let mut message = message.clone();
        if let (Role::Controller, Some(port)) = (role, &self.cluster) {
            message.from = port.node.unwrap_or(message.from);
        }
        let (record, reliable) = (Entity::parse(&message, id), number.is_some());
        let refusal = self.check_update(id, &message, record.as_ref()).err();
        let receipt = if refusal.is_some() {
            Receipt::Known(Fate::Refused)
        } else {
            // A relay's controllers hear each other by way of the cluster, as everybody else does.
            let is_news = if role == Role::Controller && self.cluster.is_none() {
                record.iter().for_each(|record| _ = self.relayed.apply(record));
                true
            } else {
                self.spread(id, &message, record, reliable, now)
            };
            match role {
                Role::Controller | Role::Link if is_news => {
                    Receipt::Onward(self.send_home(message, reliable, now))
                }
                _ => Receipt::Known(Fate::Applied),
            }
        };

        let Some(session) = self.peers.get_mut(&id).map(|peer| &mut peer.session) else {
            return Step::Taken;
        };
        if let Some(reason) = refusal {
            session.counts.refused += 1;
            session.notify(Frame::Denied(reason));
        }
        if let Some(number) = number {
            session.receipts.take(number, receipt);
        }
        Step::Taken
    }

    fn check_update(
        &self,
        id: u64,
        message: &Message,
        record: Option<&Entity>,
    ) -> Result<(), String> {
        let peer = &self.peers[&id];
        if peer.role == Role::Upstream {
            return Ok(());
        }
        // A record moves or ends its entity, so it needs the right to where that is now, too.
        let known = |id| self.relayed.get(id).or(self.picture.get(id));
        let present = record.and_then(|record| known(record.id()));
        let is_own = present.is_some_and(|present| present.source() == id);
        match record.filter(|record| !record.is_state()) {
            Some(ending) if !is_own && peer.role == Role::Controller => {
                return Err(format!("entity {} is not this session's to end", ending.id()));
            }
            Some(_) => return Ok(()),
            None => {}
        }
        let mut tags =
            [message.tag].into_iter().chain(present.filter(|_| !is_own).map(Entity::tag));
        if let Some(tag) = tags.find(|&tag| !peer.allowed.write.contains(tag)) {
            return Err(Ranges(&TagSet::from_iter([tag])).forbidden("write", &peer.allowed.write));
        }
        if reserved::contains(message.tag) {
            return Err(format!("tag {} is reserved", message.tag));
        }
        if message.payload.len() > MAX_PAYLOAD {
            return Err(format!("a payload is limited to {MAX_PAYLOAD} bytes"));
        }
        let grows = present.is_none_or(|present| present.message().weight() < message.weight());
        if record.is_some() && grows && self.picture.bytes() + self.relayed.bytes() > PICTURE_BYTES
        {
            return Err(format!("the agent holds its limit of {PICTURE_BYTES} bytes of entities"));
        }
        Ok(())
    }

    /// Returns the update's number at home.
    fn send_home(&mut self, message: Message, reliable: bool, now: Instant) -> u64 {
        if let Some(port) = &mut self.cluster {
            port.last_job += 1;
            port.job_bytes += message.weight();
            port.jobs.push_back(Job { number: port.last_job, message, reliable });
            port.wake.notify_one();
            return port.last_job;
        }
        let upstream = &mut self.peers.get_mut(&UPSTREAM).expect("a relay has one").session;
        if reliable {
            return upstream.send_reliable(message, now);
        }
        upstream.send_plain(message, now);
        0
    }

    /// A plain update or a record from the cluster.
    pub(in crate::server) fn take_from_cluster(
        &mut self,
        message: &Message,
        reliable: bool,
        now: Instant,
    ) {
        self.spread(CLUSTER, message, Entity::parse(message, CLUSTER), reliable, now);
    }

    /// The cluster's store has dropped an entity.
    pub(in crate::server) fn take_removal(&mut self, entity: u64, change: Change, now: Instant) {
        if let Some(ending) = self.picture.get(entity).map(|state| state.ending(change)) {
            self.spread_record(CLUSTER, &ending, now);
        }
    }

    /// Offers an update to the peers that want it. Returns false if it changed nothing.
    fn spread(
        &mut self,
        source: u64,
        message: &Message,
        record: Option<Entity>,
        reliable: bool,
        now: Instant,
    ) -> bool {
        if let Some(record) = record {
            return self.spread_record(source, &record, now);
        }
        for (&id, peer) in &mut self.peers {
            // A controller hears itself, as a host does; a link must not.
            if !peer.tags.contains(message.tag) || (id == source && peer.role != Role::Controller) {
                continue;
            }
            let session = &mut peer.session;
            if !reliable {
                session.send_plain(message.clone(), now);
            } else if session.log.is_full() {
                session.counts.lost += 1;
                session.log.gap(Some(1));
            } else {
                session.send_reliable(message.clone(), now);
            }
        }
        true
    }

    fn spread_record(&mut self, source: u64, record: &Entity, now: Instant) -> bool {
        // Only where an entity came from can it be said to have left; the cluster can delete any.
        let change = record.header().change;
        let ends = |state: &Entity| {
            state.source() == source || (source, change) == (CLUSTER, Change::Deleted)
        };
        if !record.is_state() && !self.picture.get(record.id()).is_some_and(ends) {
            return false;
        }
        let before = self.picture.apply(record).map(|before| before.tag());
        for (&id, peer) in &mut self.peers {
            if id == source && peer.role != Role::Controller {
                peer.session.hide(record.id(), None, now);
            } else if record.is_state() && peer.tags.contains(record.tag()) {
                peer.session.show(record, now);
            } else if before.is_some_and(|tag| peer.tags.contains(tag)) {
                let change = if record.is_state() { Change::Left } else { change };
                peer.session.hide(record.id(), Some(change), now);
            }
        }
        true
    }

    /// Ends the entities from a peer that are missing from its census.
    pub(super) fn sweep(&mut self, id: u64, census: &[u64], now: Instant) {
        for ending in self.picture.absent(id, census) {
            self.retract(id, &ending, now);
        }
    }

    /// Ends a departed peer's entities. A controller's static ones stay, in the agent's care.
    pub(super) fn withdraw(&mut self, id: u64, now: Instant) {
        let keeps_static = self.peers[&id].role == Role::Controller;
        let goes = |ending: &Entity| !(keeps_static && ending.header().is_static);
        for ending in self.picture.absent(id, &[]).into_iter().filter(goes) {
            self.retract(id, &ending, now);
        }
        for ending in self.relayed.absent(id, &[]) {
            self.relayed.apply(&ending);
            if goes(&ending) {
                self.send_home(ending.message().clone(), true, now);
            }
        }
    }

    fn retract(&mut self, source: u64, ending: &Entity, now: Instant) {
        self.spread_record(source, ending, now);
        if self.cluster.is_some() {
            self.send_home(ending.message().clone(), true, now);
        }
    }

    pub(super) fn take_loss(&mut self, id: u64, number: u64, count: Option<u64>) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        if peer.session.receipts.is_repeat(number) {
            return;
        }
        peer.session.receipts.take(number, Receipt::Known(Fate::Applied));
        if peer.role != Role::Controller {
            tracing::warn!(peer = peer.name, count, "reliable updates were lost on their way here");
            self.report_loss(id);
        }
        self.pass_on_fates();
    }

    /// Tells every subscriber but `source` that it may have missed reliable updates. Who wanted the
    /// missing ones is not known, so neither is anybody's share.
    pub(in crate::server) fn report_loss(&mut self, source: u64) {
        for (_, peer) in
            self.peers.iter_mut().filter(|(id, peer)| **id != source && !peer.tags.is_empty())
        {
            peer.session.log.gap(None);
            peer.session.wake();
        }
    }

    /// The next things for the cluster's thread to publish.
    pub(in crate::server) fn take_jobs(&mut self, most: usize) -> Vec<Job> {
        let Some(port) = &mut self.cluster else { return Vec::new() };
        let jobs: Vec<_> = port.jobs.drain(..most.min(port.jobs.len())).collect();
        port.job_bytes -= jobs.iter().map(|job| job.message.weight()).sum::<usize>();
        jobs
    }

    pub(in crate::server) fn settle_jobs(&mut self, through: u64, fate: Fate) {
        self.cluster.iter_mut().for_each(|port| port.fates.settle(through, fate));
        self.pass_on_fates();
    }

    /// Tells peers what their home has said of their commands.
    pub(super) fn pass_on_fates(&mut self) {
        let upstream = self.cluster.is_none().then(|| self.peers.remove(&UPSTREAM)).flatten();
        let at_home = self.cluster.as_ref().map(|port| &port.fates);
        if let Some(fates) = at_home.or(upstream.as_ref().map(|peer| &peer.session.log.fates)) {
            for peer in self.peers.values_mut() {
                if peer.session.receipts.advance(fates) {
                    peer.session.wake();
                }
            }
        }
        self.peers.extend(upstream.map(|peer| (UPSTREAM, peer)));
    }
}
