//! The agent as a host of its cluster. It has a thread to itself, since publishing may block.

use std::collections::VecDeque;
use std::future::{Future, pending};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use gak::{NodeId, TagSet};
use gak_interest::retained::{Change, Event, Header, Put, Removal, Store};
use gak_node::{Delivery, Handle, Node, Update};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::hub::{CLUSTER, Hub, Job};
use crate::sets::without;
use crate::wire::Message;
use crate::{Fate, reserved};

/// Updates taken in either direction before the other gets a turn.
const BATCH: usize = 256;
/// How often a linking agent looks at what its cluster wants.
const SURVEY_PERIOD: Duration = Duration::from_millis(50);
const BACKPRESSURE_PAUSE: Duration = Duration::from_millis(1);

/// A wait on the node, and the revision or job that it is for.
type Wait = Option<(u64, Pin<Box<dyn Future<Output = Result<(), gak_node::Error>>>>)>;

struct Host<'a> {
    hub: &'a Mutex<Hub>,
    node: Handle,
    store: Store,
    watched: TagSet,
    /// The revision of `watched`, if it has yet to be waited for.
    unconfirmed: Option<u64>,
    jobs: VecDeque<Job>,
    /// Published jobs that are yet to be waited for: the last of each run, and a fate if known.
    unsettled: VecDeque<(u64, Option<Fate>)>,
    is_linking: bool,
    survey_at: Instant,
}

/// Serves until the node is closed.
pub(super) async fn run(mut node: Node, hub: &Mutex<Hub>) {
    let Some(wake) = hub.lock().cluster.as_ref().map(|port| port.wake.clone()) else { return };
    let mut host = Host {
        hub,
        node: node.handle(),
        store: Store::new(node.handle()),
        watched: TagSet::new(),
        unconfirmed: None,
        jobs: VecDeque::new(),
        unsettled: VecDeque::new(),
        is_linking: false,
        survey_at: Instant::now(),
    };
    let (mut live, mut flushed): (Wait, Wait) = (None, None);
    loop {
        let pause = host.turn();
        live = live.or_else(|| host.wait_for_live());
        flushed = flushed.or_else(|| host.wait_for_flush());
        let mut is_open = tokio::select! {
            () = wake.notified() => true,
            () = sleep(pause) => true,
            (revision, _) = finish(&mut live) => {
                // A host that is silent for too long catches up by itself.
                hub.lock().confirm(revision, Instant::now());
                true
            }
            (job, result) = finish(&mut flushed) => {
                hub.lock().settle_jobs(job, result.map_or(Fate::Unknown, |()| Fate::Applied));
                true
            }
            received = node.recv_async() => host.take(received),
        };
        for _ in 0..BATCH {
            let Some(received) = node.try_recv().transpose().filter(|_| is_open) else { break };
            is_open = host.take(received);
        }
        if !is_open {
            return;
        }
    }
}

async fn finish(wait: &mut Wait) -> (u64, Result<(), gak_node::Error>) {
    let Some((number, future)) = wait else { return pending().await };
    let finished = (*number, future.await);
    *wait = None;
    finished
}

/// Polls a wait once, so that it covers what has been done so far and nothing later.
fn begin(number: u64, wait: impl Future<Output = Result<(), gak_node::Error>> + 'static) -> Wait {
    let mut wait = Box::pin(wait);
    Some(match wait.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => (number, Box::pin(std::future::ready(result))),
        Poll::Pending => (number, wait),
    })
}

impl Host<'_> {
    /// Does what the hub has asked for. Returns how long until there may be more to do.
    fn turn(&mut self) -> Duration {
        let subscribe = self.hub.lock().cluster.as_mut().and_then(|port| port.subscribe.take());
        if let Some((tags, revision)) = subscribe {
            without(&tags, &self.watched).ranges().for_each(|range| self.store.watch(range));
            without(&self.watched, &tags).ranges().for_each(|range| self.store.unwatch(range));
            (self.watched, self.unconfirmed) = (tags, Some(revision));
        }
        let publishing = self.publish();
        let fetching = self.store.tick().unwrap_or(SURVEY_PERIOD);
        self.pass_on_events();

        let now = Instant::now();
        if now >= self.survey_at {
            self.survey_at = now + SURVEY_PERIOD;
            self.survey(now);
        }
        publishing.min(fetching).min(self.survey_at - now)
    }

    /// Returns false once the node has closed.
    fn take(&mut self, received: Result<Update<'_>, gak_node::Error>) -> bool {
        match received {
            Ok(update) if self.store.handle(&update) => self.pass_on_events(),
            // The hub has given its own peers what it published.
            Ok(update) if update.from == self.node.id() || reserved::contains(update.tag) => {}
            Ok(Update { tag, from, reliable, payload, .. }) => {
                let message = Message { tag, from, payload: Bytes::copy_from_slice(payload) };
                self.hub.lock().take_from_cluster(&message, reliable, Instant::now());
            }
            Err(gak_node::Error::Lost(_)) => {
                self.store.recover();
                self.hub.lock().report_loss(CLUSTER);
            }
            Err(_) => return false,
        }
        true
    }

    fn pass_on_events(&mut self) {
        while let Some(event) = self.store.next_event() {
            match event {
                Event::Updated(entity) => {
                    let (tag, from) = (entity.tag, entity.header.manager);
                    let message =
                        Message { tag, from, payload: Bytes::copy_from_slice(entity.record()) };
                    self.hub.lock().take_from_cluster(&message, false, Instant::now());
                }
                Event::Removed { entity, cause, .. } => {
                    let change =
                        if cause == Removal::Deleted { Change::Deleted } else { Change::Left };
                    self.hub.lock().take_removal(entity, change, Instant::now());
                }
                _ => {}
            }
        }
    }

    /// Publishes a batch of jobs, in order. Returns how long until it is worth trying again.
    fn publish(&mut self) -> Duration {
        if self.jobs.is_empty() {
            self.jobs = self.hub.lock().take_jobs(BATCH).into();
        }
        let was_full = self.jobs.len() == BATCH;
        while let Some(job) = self.jobs.pop_front() {
            let fate = match self.attempt(&job) {
                Ok(()) => None,
                Err(gak_interest::Error::Node(gak_node::Error::Backpressure)) => {
                    self.jobs.push_front(job);
                    return BACKPRESSURE_PAUSE;
                }
                Err(error) => {
                    tracing::warn!(tag = %job.message.tag, %error, "cannot publish for a peer");
                    Some(Fate::Refused)
                }
            };
            match self.unsettled.back_mut() {
                Some((last, same)) if *same == fate => *last = job.number,
                _ => self.unsettled.push_back((job.number, fate)),
            }
        }
        if was_full { Duration::ZERO } else { Duration::MAX }
    }

    /// Records go through the store, which then answers late joiners on the peer's behalf.
    fn attempt(&mut self, Job { message, reliable, .. }: &Job) -> Result<(), gak_interest::Error> {
        let Some((header, body)) = Header::parse(&message.payload) else {
            let delivery = if *reliable { Delivery::Reliable } else { Delivery::BestEffort };
            return Ok(self.node.try_publish(message.tag, &message.payload, delivery)?);
        };
        if header.change != Change::State {
            return self.store.delete(header.entity);
        }
        // The peer may never send this entity again, so the cluster must not miss it.
        let put = header.fields.into_iter().fold(Put::new(), Put::fields);
        let put = if header.is_static { put.static_object() } else { put };
        self.store.put_with(header.entity, message.tag, body, put)
    }

    fn wait_for_live(&mut self) -> Wait {
        let (revision, node) = (self.unconfirmed.take()?, self.node.clone());
        begin(revision, async move { node.live().await })
    }

    fn wait_for_flush(&mut self) -> Wait {
        loop {
            match self.unsettled.pop_front()? {
                (job, Some(fate)) => self.hub.lock().settle_jobs(job, fate),
                (job, None) => {
                    let node = self.node.clone();
                    return begin(job, async move { node.flushed().await });
                }
            }
        }
    }

    /// Claims or yields the right to link the cluster, and tells links what the cluster wants.
    fn survey(&mut self, now: Instant) {
        let has_links = self.hub.lock().has_links();
        if has_links && !self.is_linking {
            self.node.subscribe(reserved::LINKING);
        } else if self.is_linking && !has_links {
            self.node.unsubscribe(reserved::LINKING);
        }
        self.is_linking = has_links;
        let (rival, wanted) =
            (self.rival(), if has_links { self.node.wanted() } else { TagSet::new() });
        let mut hub = self.hub.lock();
        hub.set_rival(rival, now);
        hub.set_cluster_wants(wanted);
    }

    /// The oldest agent that links this cluster, unless that is this one.
    fn rival(&self) -> Option<NodeId> {
        let (id, mut agents) = (self.node.id(), self.node.subscribers(reserved::LINKING));
        let others = self.node.subscribers(reserved::NOT_LINKING);
        agents.retain(|host| *host != id && !others.contains(host));
        if agents.is_empty() {
            return None;
        }
        let hosts = self.node.hosts().into_iter().map(|host| host.id);
        hosts
            .take_while(|&host| !(self.is_linking && host == id))
            .find(|host| agents.contains(host))
    }
}
