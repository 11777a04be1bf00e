//! Asking other stores for the state of tags, and answering them.

use std::mem;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use gak::{NodeId, Tag, TagSet};

use super::link::{STORES, Ticket, inbox, managers};
use super::message::{Message, Question};
use super::{Entity, Event, Header, Removal, Store};
use crate::Error;

/// How long to wait for a subscription, or a member, before going on without it. A dead host stays
/// in the cluster for seconds, which a joiner should not have to sit out.
const PATIENCE: Duration = Duration::from_millis(150);
/// How long a late answer is still taken, and a question kept for an asker not yet known.
const EXPIRY: Duration = Duration::from_secs(30);
/// Past this many tags, asking every store is cheaper than finding each tag's members.
const MAX_TAGS_LOOKED_UP: u64 = 512;
/// How many of a tag's replicas are asked in place of a silent member.
const STAND_INS: usize = 3;
const MAX_QUESTIONS: usize = 4096;
const ANSWER_PART_BYTES: usize = 60_000;

#[derive(Default)]
pub(super) struct Fetches {
    /// Tags to fetch again at the next tick.
    repeats: TagSet,
    joins: Vec<Join>,
    open: Vec<Fetch>,
    last_id: u64,
    /// Other stores' questions, each with the time of the first attempt to answer it.
    questions: Vec<(NodeId, Question, Option<Instant>)>,
}

/// A fetch that waits for its subscriptions. Only once they are live does every later update reach
/// this host, so only then does an answer leave no gap.
struct Join {
    is_live: Ticket,
    tags: TagSet,
    /// Those of `tags` that are newly watched.
    new: TagSet,
    /// Those on which this host has become active.
    entered: TagSet,
    /// When to fetch a first time without waiting further.
    hurry_at: Option<Instant>,
}

struct Fetch {
    id: u64,
    tags: TagSet,
    /// What is still to be reported as fetched.
    new: TagSet,
    asked: Vec<NodeId>,
    /// A host for each answer that is owed.
    owing: Vec<NodeId>,
    /// Those that have owed an answer since patience ran out.
    silent: Vec<NodeId>,
    has_stand_ins: bool,
    /// Entities known only from before, or at second hand, with their managers and versions. One
    /// that its manager's answer leaves out has gone.
    doubted: HashMap<u64, (NodeId, u64)>,
    asked_at: Instant,
}

impl Fetches {
    pub(super) fn repeat(&mut self, tags: &TagSet) {
        self.repeats.union_with(tags);
    }

    /// An answer about `tags` from before now would leave a gap if they were watched again.
    pub(super) fn forget(&mut self, tags: &TagSet) {
        let joins = self.joins.iter_mut().flat_map(|join| [&mut join.tags, &mut join.new]);
        let open = self.open.iter_mut().flat_map(|fetch| [&mut fetch.tags, &mut fetch.new]);
        joins.chain(open).chain([&mut self.repeats]).for_each(|set| set.subtract(tags));
    }

    pub(super) fn asked(&mut self, by: NodeId, question: Question) {
        if self.questions.len() < MAX_QUESTIONS {
            self.questions.push((by, question, None));
        }
    }
}

impl Store {
    /// Moves every fetch on, and returns how soon that is next needed.
    pub(super) fn run_fetches(&mut self, new: TagSet, now: Instant) -> Result<Duration, Error> {
        let mut tags = mem::take(&mut self.fetches.repeats);
        tags.union_with(&new);
        let entered: TagSet = self.managed.entered.drain(..).collect();
        if !(tags.is_empty() && entered.is_empty()) {
            let (is_live, hurry_at) = (self.link.ticket(), Some(now + PATIENCE));
            self.fetches.joins.push(Join { is_live, tags, new, entered, hurry_at });
        }

        // Tickets come due in order, so only the first need be tried.
        while self.fetches.joins.first_mut().is_some_and(|join| (join.is_live)()) {
            let Join { tags, new, entered, .. } = self.fetches.joins.remove(0);
            self.announce(&entered);
            self.ask_members(tags, new, now)?;
        }
        let mut overdue = TagSet::new();
        for join in &mut self.fetches.joins {
            if join.hurry_at.take_if(|at| now >= *at).is_some() {
                overdue.union_with(&join.tags);
            }
        }
        self.ask_members(overdue, TagSet::new(), now)?;

        let mut open = mem::take(&mut self.fetches.open);
        let chased = open.iter_mut().try_for_each(|fetch| self.chase(fetch, now));
        open.retain(|fetch| !fetch.owing.is_empty() && now < fetch.asked_at + EXPIRY);
        self.fetches.open = open;
        chased?;
        self.answer_questions(now)?;

        let Fetches { joins, open, questions, .. } = &self.fetches;
        Ok(match (joins.len() + questions.len(), open.len()) {
            (0, 0) => Duration::MAX,
            (0, _) => PATIENCE / 8,
            _ => Duration::from_millis(1),
        })
    }

    pub(super) fn ask_newcomers(&mut self, hosts: Vec<NodeId>, now: Instant) -> Result<(), Error> {
        if hosts.is_empty() {
            return Ok(());
        }
        // They need speak only for themselves.
        self.open(self.watched.tags(), TagSet::new(), hosts, self.stores_by_age(), now)
    }

    pub(super) fn take_answer(&mut self, from: NodeId, id: u64, last: bool, part: Vec<Entity>) {
        let Some(at) = self.fetches.open.iter().position(|fetch| fetch.id == id) else { return };
        let mut fetch = self.fetches.open.swap_remove(at);
        let stores = self.link.subscribers(STORES);
        for entity in part.into_iter().filter(|entity| fetch.tags.contains(entity.tag)) {
            let Header { entity: id, version, manager, .. } = entity.header;
            let known = self.get(id).map(|known| known.header);
            if manager == from {
                fetch.doubted.remove(&id);
            } else if manager == self.id
                || stores.contains(&manager) && !fetch.silent.contains(&manager)
            {
                // A replica can lag. A manager that is there to ask has the last word.
                continue;
            } else if let Some(own) = known.filter(|known| known.manager == self.id) {
                // It is from this host's last run, when the clock was further on.
                if version >= own.version {
                    self.outrank(id, version);
                }
                continue;
            } else if known.is_none_or(|known| known.version < version) {
                fetch.doubted.insert(id, (manager, version));
            }
            self.apply(entity);
        }
        if last && let Some(at) = fetch.owing.iter().position(|&host| host == from) {
            fetch.owing.swap_remove(at);
            fetch.silent.retain(|&host| host != from);
            for (id, (_, version)) in fetch.doubted.extract_if(|_, doubt| doubt.0 == from) {
                match self.get(id).filter(|known| fetch.tags.contains(known.tag)) {
                    Some(known) if known.header.version == version => {
                        self.remove(id, Removal::Left);
                    }
                    // What has been heard since may be older than this answer, or newer.
                    Some(known) => self.fetches.repeat(&TagSet::from_iter([known.tag])),
                    None => {}
                }
            }
        }
        self.fetches.open.push(fetch);
    }

    /// The stores, this one included.
    pub(super) fn stores_by_age(&self) -> Vec<NodeId> {
        let (stores, mut hosts) = (self.link.subscribers(STORES), self.link.oldest_first());
        hosts.retain(|host| *host == self.id || stores.contains(host));
        hosts
    }

    fn ask_members(&mut self, tags: TagSet, new: TagSet, now: Instant) -> Result<(), Error> {
        if tags.is_empty() {
            return Ok(());
        }
        let members = self.members(&tags, 1, &[]);
        self.open(tags, new, members.clone(), members, now)
    }

    /// Each tag's active members and its `oldest` members, but for this host and `except`. The
    /// managers of what is already known there count as active.
    fn members(&self, tags: &TagSet, oldest: usize, except: &[NodeId]) -> Vec<NodeId> {
        let mut stores = self.stores_by_age();
        stores.retain(|store| *store != self.id && !except.contains(store));
        if tags.len() > MAX_TAGS_LOOKED_UP {
            return stores;
        }
        let mut members: Vec<_> = self.within(tags).map(|known| known.header.manager).collect();
        for tag in tags.ranges().flat_map(|range| range.start().0..=range.end().0).map(Tag) {
            let watchers = self.link.subscribers(tag);
            members.extend(stores.iter().filter(|store| watchers.contains(store)).take(oldest));
            members.extend(self.link.subscribers(managers(tag)));
        }
        stores.retain(|store| members.contains(store));
        stores
    }

    fn open(
        &mut self,
        tags: TagSet,
        new: TagSet,
        owing: Vec<NodeId>,
        asked: Vec<NodeId>,
        now: Instant,
    ) -> Result<(), Error> {
        if tags.is_empty() {
            return Ok(());
        }
        self.fetches.last_id += 1;
        let known = self.within(&tags).map(|known| known.header);
        let doubted = known.map(|known| (known.entity, (known.manager, known.version))).collect();
        let (id, silent, has_stand_ins) = (self.fetches.last_id, Vec::new(), false);
        let fetch =
            Fetch { id, tags, new, asked, owing, silent, has_stand_ins, doubted, asked_at: now };
        let sent = self.ask(&fetch, &fetch.owing);
        self.fetches.open.push(fetch);
        sent
    }

    fn ask(&self, fetch: &Fetch, hosts: &[NodeId]) -> Result<(), Error> {
        let question =
            Question { fetch: fetch.id, asked: fetch.asked.clone(), tags: fetch.tags.clone() };
        let question = Message::Question(question).to_bytes();
        hosts.iter().try_for_each(|&host| self.send(host, &question).map(drop))
    }

    /// Asks others in place of silent members, and reports a fetch that is as whole as it will get.
    fn chase(&mut self, fetch: &mut Fetch, now: Instant) -> Result<(), Error> {
        let impatient = now >= fetch.asked_at + PATIENCE;
        if impatient && !fetch.has_stand_ins && !fetch.owing.is_empty() {
            fetch.has_stand_ins = true;
            fetch.silent.clone_from(&fetch.owing);
            fetch.asked.retain(|host| !fetch.silent.contains(host));
            let stand_ins = self.members(&fetch.tags, STAND_INS, &fetch.silent);
            fetch.owing.extend(&stand_ins);
            fetch.asked_at = now;
            return self.ask(fetch, &stand_ins);
        }
        if (impatient || fetch.owing.is_empty()) && !fetch.new.is_empty() {
            self.events.push_back(Event::Fetched(mem::take(&mut fetch.new)));
        }
        Ok(())
    }

    fn answer_questions(&mut self, now: Instant) -> Result<(), Error> {
        for (asker, question, since) in mem::take(&mut self.fetches.questions) {
            let since = since.unwrap_or(now);
            // A hurried question can outrun the asker's subscription to its own inbox.
            if self.link.subscribers(inbox(asker)).contains(&asker) {
                self.answer(asker, &question)?;
            } else if now < since + EXPIRY {
                self.fetches.questions.push((asker, question, Some(since)));
            }
        }
        Ok(())
    }

    fn answer(&self, asker: NodeId, question: &Question) -> Result<(), Error> {
        let stores = self.link.subscribers(STORES);
        let due = self.within(&question.tags).filter(|entity| {
            let Header { manager, is_static, .. } = entity.header;
            // An orphan that is about to be dropped must not live on by passing from host to host.
            let lasts = is_static || stores.contains(&manager);
            manager == self.id || (lasts && manager != asker && !question.asked.contains(&manager))
        });
        let mut due = due.peekable();
        loop {
            let (mut entities, mut bytes) = (Vec::new(), 0);
            while let Some(entity) = due.next_if(|_| bytes < ANSWER_PART_BYTES) {
                bytes += entity.record().len();
                entities.push(entity.clone());
            }
            let last = due.peek().is_none();
            let part = Message::Answer { fetch: question.fetch, last, entities };
            // With a part missing, a last part would say that its entities have gone.
            if !self.send(asker, &part.to_bytes())? || last {
                return Ok(());
            }
        }
    }

    /// Whether the message went. A slow peer is no fault of the application's, so it is no error.
    fn send(&self, to: NodeId, message: &[u8]) -> Result<bool, Error> {
        match self.link.publish(inbox(to), message, true) {
            Err(error @ gak_node::Error::Closed) => Err(error.into()),
            Err(error) => {
                tracing::warn!(%to, %error, "could not send to another host's store");
                Ok(false)
            }
            Ok(()) => Ok(true),
        }
    }
}
