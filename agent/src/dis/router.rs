//! A gateway's decisions, with no sockets and no clock.

use std::hash::BuildHasher;
use std::mem;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::quality::RandomState;
use gak::{NodeId, Tag};
use gak_interest::{Changes, Point};

use super::envelope::Envelope;
use super::listener::Listener;
use super::pdu::{self, Subject};
use super::tags::{self, BY_PLACE, Lane};
use super::{Error, Options};

/// How often the silent are forgotten. A PDU is remembered for between one and two of these.
const SWEEP_PERIOD: Duration = Duration::from_secs(1);

/// What a gateway has done so far. A PDU and its coupled Attribute PDU count as one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// The simulator's entities at present.
    pub entities: u64,
    /// PDUs taken from the simulator.
    pub published: u64,
    /// PDUs passed to the simulator.
    pub forwarded: u64,
    /// PDUs from the cluster that were out of range, or in another exercise.
    pub filtered: u64,
    /// Second copies, and PDUs that came back from either side.
    pub repeats: u64,
    /// Datagrams with bytes that were neither a whole PDU nor padding.
    pub broken_datagrams: u64,
    /// Those bytes.
    pub broken_bytes: u64,
    /// Bytes of padding in bundles.
    pub padding_bytes: u64,
    /// Updates on the gateways' tags that were not a gateway's.
    pub foreign: u64,
    /// PDUs that passed, but whose entity or radio was over the limit and is not listened for.
    pub untracked: u64,
    /// Copies that the node or the socket refused.
    pub unsent: u64,
}

/// Decides where one simulator's PDUs go, and which it gets. [`Gateway`](super::Gateway) drives it
/// on sockets, and [`convert`](super::convert) on a capture. Times run from any fixed origin.
pub struct Router {
    id: NodeId,
    listener: Listener,
    recent: Recent,
    next_sweep: Duration,
    scratch: Vec<u8>,
    pub(super) counts: Counts,
}

impl Router {
    /// The router of the gateway on node `id`.
    pub fn new(id: NodeId, options: Options) -> Result<Self, Error> {
        options.validate()?;
        Ok(Self {
            id,
            listener: Listener::new(options),
            recent: Default::default(),
            next_sweep: Default::default(),
            scratch: Default::default(),
            counts: Default::default(),
        })
    }

    /// Takes a datagram from the simulator, and gives `publish` the updates that it makes.
    pub fn uplink(&mut self, now: Duration, datagram: &[u8], mut publish: impl FnMut(Tag, &[u8])) {
        let remains = pdu::split(datagram, |pdu| {
            let number = self.counts.published;
            let envelope = Envelope { origin: self.id, number, target_at: None, pdu };
            if self.recent.is_new(envelope) {
                self.counts.published += 1;
                self.route(now, envelope, &mut publish);
            } else {
                self.counts.repeats += 1;
            }
        });
        self.counts.padding_bytes += remains.padding_bytes as u64;
        self.counts.broken_bytes += remains.broken_bytes as u64;
        self.counts.broken_datagrams += u64::from(remains.broken_bytes > 0 || datagram.is_empty());
    }

    /// Takes another gateway's update, and returns its PDU if the simulator is to have it. An
    /// effect on one of the simulator's entities also goes to `publish`, for that entity's place.
    pub fn downlink<'a>(
        &mut self,
        tag: Tag,
        payload: &'a [u8],
        mut publish: impl FnMut(Tag, &[u8]),
    ) -> Option<&'a [u8]> {
        let Some(envelope) = Envelope::parse(payload) else {
            self.counts.foreign += 1;
            return None;
        };
        let exercise = envelope.pdu.exercise();
        let wanted = match envelope.pdu.subject() {
            Subject::Entity { at, speed_m_s, .. } => self.listener.senses(exercise, at, speed_m_s),
            Subject::Effect { at, target } => {
                let own = target.and_then(|target| self.listener.place_of(target));
                if let Some(place) = own.filter(|_| target.map(tags::target) == Some(tag)) {
                    self.copy_to_target(envelope, place, &mut publish);
                }
                let at = envelope.target_at.unwrap_or(at);
                own.is_some() || self.listener.senses(exercise, at, 0.0)
            }
            Subject::Transmitter { .. } | Subject::Radio(_) | Subject::Other => true,
        };
        if !(wanted && self.listener.hears(exercise)) {
            self.counts.filtered += 1;
            return None;
        }
        // An effect comes back to its origin from the target's gateway.
        if envelope.origin == self.id || !self.recent.is_new(envelope) {
            self.counts.repeats += 1;
            return None;
        }
        self.counts.forwarded += 1;
        Some(envelope.pdu.bytes())
    }

    /// Runs the timers, and returns the changes to make to the node's subscriptions. Call it after
    /// a run of datagrams, and at least once a second.
    pub fn tick(&mut self, now: Duration) -> Changes {
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_PERIOD;
            self.listener.expire(now);
            self.recent.age();
        }
        self.listener.commit()
    }

    /// What it has done so far.
    pub fn counts(&self) -> Counts {
        Counts { entities: self.listener.entities() as u64, ..self.counts }
    }

    fn route(&mut self, now: Duration, envelope: Envelope, publish: &mut impl FnMut(Tag, &[u8])) {
        let (exercise, subject) = (envelope.pdu.exercise(), envelope.pdu.subject());
        let by_place = |lane: Lane, at| lane.class(exercise).tag(self.listener.grid().tag(at));
        let payload = envelope.write(&mut self.scratch);
        match subject {
            Subject::Entity { at, speed_m_s, .. } => {
                let lane = BY_PLACE.into_iter().find(|&(_, top_speed)| speed_m_s <= top_speed);
                publish(lane.map_or(tags::all(exercise), |(lane, _)| by_place(lane, at)), payload);
            }
            Subject::Effect { at, target } => {
                publish(by_place(Lane::Slow, at), payload);
                match target.map(|target| (target, self.listener.place_of(target))) {
                    Some((_, Some(place))) => self.copy_to_target(envelope, place, publish),
                    // It may be far out of range, where only its own gateway knows its place.
                    Some((target, None)) => publish(tags::target(target), payload),
                    None => {}
                }
            }
            Subject::Transmitter { radio, frequency_hz, .. } => {
                let net = tags::net(exercise, frequency_hz);
                publish(net, payload);
                // The net that it has left must learn of that too.
                if let Some(old) = self.listener.net_of(radio).filter(|&old| old != net) {
                    publish(old, payload);
                }
            }
            Subject::Radio(radio) => {
                publish(self.listener.net_of(radio).unwrap_or(tags::all(exercise)), payload);
            }
            Subject::Other => publish(tags::all(exercise), payload),
        }
        self.counts.untracked +=
            u64::from(self.listener.learn(now, envelope.pdu, subject).is_err());
    }

    fn copy_to_target(
        &mut self,
        effect: Envelope,
        place: Point,
        publish: &mut impl FnMut(Tag, &[u8]),
    ) {
        let tag = Lane::Slow.class(effect.pdu.exercise()).tag(self.listener.grid().tag(place));
        publish(tag, Envelope { target_at: Some(place), ..effect }.write(&mut self.scratch));
    }
}

/// The PDUs that have lately passed either way, by their bytes.
///
/// The same bytes from another origin are an echo, or a second gateway's copy. From the same origin
/// they are a new PDU if their number is higher, since a simulator may well repeat itself.
#[derive(Default)]
struct Recent {
    hasher: RandomState,
    /// The newer generation first.
    generations: [HashMap<u64, (NodeId, u64)>; 2],
}

impl Recent {
    fn is_new(&mut self, Envelope { origin, number, pdu, .. }: Envelope) -> bool {
        let hash = self.hasher.hash_one(pdu.bytes());
        let last = self.generations.iter().find_map(|generation| generation.get(&hash));
        let new = last.is_none_or(|last| last.0 == origin && last.1 < number);
        if new {
            self.generations[0].insert(hash, (origin, number));
        }
        new
    }

    fn age(&mut self) {
        self.generations[1] = mem::take(&mut self.generations[0]);
    }
}
