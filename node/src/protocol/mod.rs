//! The protocol, as a state machine: datagrams and the time go in, datagrams and timers come out.
//!
//! Data takes the short way, from [`Protocol::publish`] to the addresser and from
//! [`Protocol::handle`] to the obtainer. The rest keeps those two supplied:
//!
//! - `greeting` and `members` find the other hosts, and notice when they go.
//! - `replication` copies each host's `record` (its interest, its reach and, from the planner, the
//!   map) to all the others, by way of the `aggregator` when that works.
//! - `sync` learns when they all have it: that makes a subscription live, and a leave safe.
//! - `heartbeat` carries the proof of life, of demand and of sending that `health` checks.
//! - `advice` adopts the maps that the `planner` makes.

mod advice;
mod aggregator;
mod dispatch;
mod greeting;
mod health;
mod heartbeat;
mod job;
mod members;
mod outbox;
mod planner;
mod record;
mod replication;
mod report;
mod sync;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use gak::{ChannelId, Costs, Limits, NodeId, Registry, Tag};
use gak_addresser::{Addresser, Flush};
use gak_channels::frame::{ClusterId, Header, Kind};
use gak_channels::record::{MAX_PAYLOAD, Simple};
use gak_channels::{Address, DropReason, Drops, Fabric, Time, Transmit};
use gak_obtainer::{Obtainer, Reach};
use smallvec::SmallVec;

pub use self::job::{Plan, PlanJob};
use self::members::Members;
use self::outbox::{Outbox, To};
use crate::wire::{Identity, Message, Preamble};
use crate::{Config, Delivery, Error, Event, Totals};

/// The most events kept for an application that does not collect them.
const MAX_EVENTS: usize = 4096;
/// How soon to try again when the fabric's send queue is full.
const SEND_RETRY: Duration = Duration::from_micros(200);
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// What the protocol needs of the fabric, besides sending.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Effect {
    Join(ChannelId),
    Leave(ChannelId),
    Renew(ChannelId),
    Forget(Address),
    /// Pass the fabric's seeds, which change as names resolve, to [`Protocol::greet_seeds`].
    ListSeeds,
}

#[derive(Debug)]
pub(crate) struct Protocol {
    id: NodeId,
    cluster: ClusterId,
    config: Config,
    identity: Identity,
    address: Address,
    limits: Limits,
    costs: Costs,
    max_datagram: usize,

    pub(crate) addresser: Addresser,
    pub(crate) obtainer: Obtainer,
    reach: Reach,

    members: Members,
    greeting: greeting::Greeting,
    replication: replication::Replication,
    aggregator: aggregator::Aggregator,
    sync: sync::Sync,
    heartbeat: heartbeat::Heartbeat,
    health: health::Health,
    advised: advice::Advised,
    planner: planner::Planner,

    outbox: Outbox,
    /// Messages to this host from itself, as its own aggregator.
    to_self: VecDeque<Message>,
    pub(crate) effects: Vec<Effect>,
    events: VecDeque<Event>,
    /// An application that never asks for events loses nothing by their being dropped.
    collects_events: bool,
    /// The counters that neither the addresser nor the obtainer keeps.
    totals: Totals,
    drops: Drops,
    next_log: Time,
    last_tick: Time,
}

impl Protocol {
    /// Only asks the fabric what it is like.
    pub(crate) fn new(
        config: &Config,
        registry: Registry,
        id: NodeId,
        fabric: &dyn Fabric,
        now: Time,
    ) -> Self {
        let cluster = ClusterId::named(&config.cluster);
        let (mut limits, max_datagram) = (fabric.limits(), fabric.max_datagram());
        limits.channels = limits.channels.min(config.channels);
        let costs = config.costs.unwrap_or_else(|| fabric.costs());
        let outbox = Outbox::new(cluster, id, max_datagram);
        Self {
            id,
            cluster,
            config: config.clone(),
            identity: Identity {
                name: config.name.clone().unwrap_or_else(|| id.to_string()),
                metrics: None,
            },
            address: fabric.address(),
            limits,
            costs,
            max_datagram,
            addresser: Addresser::new(&gak_addresser::Settings {
                cluster,
                id,
                limits,
                costs,
                max_datagram,
                reliable_buffer_bytes: config.reliable_buffer_bytes,
                stall_timeout: config.stall_timeout,
            }),
            obtainer: Obtainer::new(&gak_obtainer::Settings {
                id,
                channels: limits.channels,
                receive_buffer: fabric.receive_buffer(),
                inbox_bytes: config.inbox_bytes,
            }),
            reach: Reach::new(limits.memberships_per_host),
            members: Members::new(id, config.host_timeout),
            greeting: greeting::Greeting::new(now),
            replication: replication::Replication::new(outbox.room()),
            aggregator: aggregator::Aggregator::default(),
            sync: sync::Sync::default(),
            heartbeat: heartbeat::Heartbeat::new(now),
            health: health::Health::new(now),
            advised: advice::Advised::default(),
            planner: planner::Planner::new(registry),
            outbox,
            to_self: VecDeque::new(),
            effects: Vec::new(),
            events: VecDeque::new(),
            collects_events: false,
            totals: Totals::default(),
            drops: Drops::default(),
            next_log: Time::ZERO,
            last_tick: now,
        }
    }

    /// Queues an update if nothing but a copy is called for, and returns whether it did.
    #[inline(always)]
    pub(crate) fn continue_burst(&mut self, tag: Tag, payload: &[u8], delivery: Delivery) -> bool {
        let kind = match delivery {
            Delivery::BestEffort => Simple::BestEffort,
            Delivery::Reliable => Simple::Reliable,
        };
        !self.echoes(tag) && self.addresser.continue_burst(tag, payload, kind)
    }

    /// Whether this host is to receive its own updates on a tag.
    #[inline(always)]
    fn echoes(&mut self, tag: Tag) -> bool {
        self.config.echo && self.obtainer.subscriptions().contains(tag)
    }

    /// Queues an update for its subscribers, and returns whether it is the first in the inbox.
    #[inline(always)]
    pub(crate) fn publish(
        &mut self,
        tag: Tag,
        payload: &[u8],
        delivery: Delivery,
        skip: &[NodeId],
    ) -> Result<bool, Error> {
        if payload.len() > MAX_PAYLOAD {
            return Err(Error::TooLarge { len: payload.len() });
        }
        let own = self.echoes(tag);
        let queued = match delivery {
            Delivery::BestEffort if skip.is_empty() => self.addresser.publish(tag, payload, &[]),
            Delivery::BestEffort => {
                let slots = skip.iter().filter_map(|&id| Some(self.members.get(id)?.slot));
                self.addresser.publish(tag, payload, &slots.collect::<SmallVec<[_; 32]>>())
            }
            Delivery::Reliable if own && !self.obtainer.has_room(true) => {
                return Err(Error::Backpressure);
            }
            Delivery::Reliable => self.addresser.publish_reliable(tag, payload),
        };
        queued.map_err(|_| Error::Backpressure)?;
        if !own {
            return Ok(false);
        }
        let is_first = !self.obtainer.has_updates();
        self.obtainer.deliver_own(tag, delivery == Delivery::Reliable, payload);
        Ok(is_first)
    }

    /// Says where this host serves metrics. It must come before the first tick.
    pub(crate) fn set_metrics_address(&mut self, address: Option<SocketAddr>) {
        self.identity.metrics = address;
    }

    /// Takes a datagram, and returns when it needs a [`tick`](Self::tick).
    #[inline]
    pub(crate) fn handle(&mut self, now: Time, datagram: &[u8]) -> Time {
        let outcome =
            Header::read(datagram, self.cluster).and_then(|(header, body)| match header.kind {
                _ if header.sender == self.id => Ok(Time::NEVER),
                Kind::Data => {
                    self.totals.data_packets_received += 1;
                    self.totals.data_bytes_received += datagram.len() as u64;
                    self.obtainer.receive(now, &header, body).map(|()| self.obtainer.deadline())
                }
                Kind::Control => {
                    self.totals.control_receptions += 1;
                    self.totals.control_bytes_received += datagram.len() as u64;
                    self.take_control_frame(now, &header, body).map(|()| now)
                }
            });
        outcome.unwrap_or_else(|reason| self.refuse(now, reason, datagram.len()))
    }

    #[cold]
    fn refuse(&mut self, now: Time, reason: DropReason, len: usize) -> Time {
        self.drops.add(reason, 1);
        let why = match reason {
            DropReason::Malformed => {
                "it is not a gak frame, or is damaged; is a key set on some hosts only?"
            }
            DropReason::Version => "it has another format version; all hosts need the same one",
            DropReason::TooManyHosts => "the cluster is full",
            DropReason::Misfit => return now,
            _ => return self.obtainer.deadline(),
        };
        if now >= self.next_log {
            self.next_log = now + LOG_INTERVAL;
            tracing::warn!(
                so_far = self.drops.get(reason),
                "dropped a datagram of {len} bytes: {why}"
            );
        }
        now
    }

    /// Does whatever is due, and returns when something next will be.
    pub(crate) fn tick(&mut self, now: Time) -> Time {
        self.members.note_gap(now, now - std::mem::replace(&mut self.last_tick, now));
        let mut deadline;
        loop {
            while let Some(message) = self.to_self.pop_front() {
                self.take_message(now, self.id, None, message);
            }
            self.poll_members(now);
            self.poll_reliable(now);
            self.poll_health(now);
            deadline = self.poll_greeting(now);
            deadline = deadline.min(self.poll_replication(now));
            deadline = deadline.min(self.poll_sync(now));
            deadline = deadline.min(self.poll_aggregator(now));
            deadline = deadline.min(self.poll_heartbeat(now));
            deadline = deadline.min(self.poll_planner(now));
            deadline = deadline.min(self.members.deadline()).min(self.health_deadline());
            if self.to_self.is_empty() && self.members.deadline() > now {
                break;
            }
        }
        self.seal();
        deadline.min(self.addresser.deadline()).min(self.obtainer.deadline())
    }

    fn poll_reliable(&mut self, now: Time) {
        let Self { addresser, obtainer, members, outbox, .. } = self;
        obtainer.poll(now, |host, ack| outbox.push(To::Host(host), &Message::Ack { ack }));
        let cut_loose = addresser.poll(now, |slot, offer| {
            if let Some(peer) = members.in_slot(slot) {
                outbox.push(To::Host(peer.id), &Message::Offer { offer });
            }
        });
        for peer in cut_loose.into_iter().filter_map(|slot| members.in_slot(slot)) {
            tracing::warn!(host = ?peer.identity.name, "cut loose a subscriber that takes no reliable updates");
        }
    }

    /// Offers what is queued to `send`, and returns when that needs a [`tick`](Self::tick).
    #[inline]
    pub(crate) fn transmit(
        &mut self,
        clock: impl Fn() -> Time,
        flush: Flush,
        mut send: impl FnMut(&[Transmit<'_>]) -> usize,
    ) -> Time {
        // Data goes first: a host may leave a channel on hearing that this one no longer uses it.
        if self.addresser.has_queued() && !self.outbox.is_stalled() {
            self.addresser.transmit(&clock, flush, &mut send);
        }
        if self.outbox.is_waiting() {
            self.outbox.transmit(send);
        }
        if self.outbox.is_waiting() || flush == Flush::All && self.addresser.has_queued() {
            return (clock() + SEND_RETRY).min(self.addresser.deadline());
        }
        if self.traffic_has_started() { clock() } else { self.addresser.deadline() }
    }

    fn send(&mut self, to: NodeId, message: Message) {
        if to == self.id {
            self.to_self.push_back(message);
        } else {
            self.outbox.push(To::Host(to), &message);
        }
    }

    fn seal(&mut self) {
        let (preamble, members) = (self.preamble(), &self.members);
        self.outbox.seal(
            &preamble,
            |host| members.get(host).map(|peer| peer.address),
            || members.present().filter(|peer| !peer.hears_control()).map(|peer| peer.id),
        );
    }

    fn preamble(&self) -> Preamble {
        Preamble {
            address: self.address,
            channels: self.limits.channels,
            max_datagram: self.max_datagram as u16,
            joined: self.is_joined(),
            version: self.replication.version(),
        }
    }

    fn is_aggregator(&self) -> bool {
        self.members.aggregator() == self.id
    }

    fn emit(&mut self, event: Event) {
        if self.events.len() >= MAX_EVENTS {
            self.events.pop_front();
            self.drops.add(DropReason::EventsFull, self.collects_events.into());
        }
        self.events.push_back(event);
    }

    pub(crate) fn next_event(&mut self) -> Option<Event> {
        self.collects_events = true;
        self.events.pop_front()
    }
}

/// A one-shot timer that is off unless set.
#[derive(Clone, Copy, Debug)]
struct Timer(Time);

impl Default for Timer {
    fn default() -> Self {
        Self(Time::NEVER)
    }
}

impl Timer {
    /// Sets it for `at`, unless it is set for sooner.
    fn by(&mut self, at: Time) {
        self.0 = self.0.min(at);
    }

    /// Whether it has run out, which turns it off.
    fn fires(&mut self, now: Time) -> bool {
        now >= self.0 && std::mem::take(self).0 != Time::NEVER
    }
}
