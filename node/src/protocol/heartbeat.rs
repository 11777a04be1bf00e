//! The report that each host sends the aggregator once a second: that it is alive, what it has sent
//! on each channel, and how much it has published on each tag.

use std::time::Duration;

use gak::{ChannelId, NodeId, Tag};
use gak_addresser::Counts;
use gak_channels::Time;

use super::Protocol;
use super::outbox::To;
use crate::wire::{ByTag, LaneTally, Message};

const INTERVAL: Duration = Duration::from_secs(1);
/// When the first reports follow the start of traffic, so that the first maps come early.
const FIRST_REPORTS: [Duration; 2] = [Duration::from_millis(80), Duration::from_millis(380)];
/// The most tags in a report. The busiest are what a map is made for.
const MAX_TAGS: usize = 4096;

#[derive(Debug)]
pub(super) struct Heartbeat {
    last: Time,
    due: Time,
    /// The oldest other host, when last seen.
    oldest: Option<NodeId>,
    counts: Counts,
    /// When traffic was first noticed, unless the last report found none and there is still none.
    busy_since: Option<Time>,
    /// What the last report found.
    pub(super) demand: Vec<(Tag, u32)>,
    pub(super) span: Duration,
    pub(super) bundling: f64,
}

impl Heartbeat {
    pub(super) fn new(now: Time) -> Self {
        Self {
            last: now,
            due: now + INTERVAL,
            oldest: Default::default(),
            counts: Default::default(),
            busy_since: Default::default(),
            demand: Default::default(),
            span: INTERVAL,
            bundling: 1.0,
        }
    }
}

impl Protocol {
    #[inline]
    pub(super) fn traffic_has_started(&self) -> bool {
        self.heartbeat.busy_since.is_none()
            && self.addresser.counts().updates > self.heartbeat.counts.updates
    }

    pub(super) fn poll_heartbeat(&mut self, now: Time) -> Time {
        if self.traffic_has_started() {
            self.heartbeat.busy_since = Some(now);
        }
        if let Some(since) = self.heartbeat.busy_since.filter(|_| self.advised.wants_demand())
            && let Some(at) = FIRST_REPORTS
                .map(|delay| since + delay)
                .into_iter()
                .find(|&at| at > self.heartbeat.last)
        {
            self.heartbeat.due = self.heartbeat.due.min(at);
        }
        let aggregator = self.members.aggregator();
        let Heartbeat { last, due, .. } = self.heartbeat;
        // A report rides early with any other message, which often saves it a packet of its own.
        let lift =
            self.outbox.is_open(if aggregator == self.id { To::All } else { To::Host(aggregator) });
        if now >= due || lift && now >= last + INTERVAL / 2 {
            self.report(now, aggregator);
            return now; // Another pass finds when the next is due.
        }
        // A ping makes this host known to a new aggregator, and measures the round trip.
        if self.is_joined()
            && let Some(oldest) = self.members.oldest()
            && self.heartbeat.oldest.replace(oldest) != Some(oldest)
        {
            self.members.doubt(now, oldest);
        }
        self.heartbeat.due
    }

    fn report(&mut self, now: Time, aggregator: NodeId) {
        if self.config.spare_packets {
            self.addresser.review(self.config.offload);
        }
        let (counts, heartbeat) = (self.addresser.counts(), &mut self.heartbeat);
        let before = std::mem::replace(&mut heartbeat.counts, counts);
        let (sends, packets) = (counts.sends - before.sends, counts.packets - before.packets);
        let period = now - heartbeat.last;
        let was_busy = heartbeat.busy_since.is_some();
        heartbeat.span = heartbeat
            .busy_since
            .map_or(period, |since| period.min(now - since).max(FIRST_REPORTS[0]));
        (heartbeat.last, heartbeat.due) = (now, now + INTERVAL);
        heartbeat.demand = self.addresser.take_demand(MAX_TAGS);
        heartbeat.demand.sort_unstable();
        heartbeat.busy_since.take_if(|_| heartbeat.demand.is_empty());
        if packets > 0 {
            heartbeat.bundling = sends as f64 / packets as f64;
        }

        self.send(aggregator, Message::Heartbeat {});
        self.send_tally(now, aggregator, period);
        if was_busy && self.advised.wants_demand() {
            self.totals.gak_messages += 1;
            let span_ms = self.heartbeat.span.as_millis() as u32;
            self.send(aggregator, Message::Load { span_ms, sends, packets });
            for tags in self.heartbeat.demand.clone().chunks(Message::MAX_ITEMS) {
                self.send(aggregator, Message::Demand { tags: ByTag(tags.to_vec()) });
            }
        }
    }

    /// Tells a host of the channels sent on within the last `period`.
    pub(super) fn send_tally(&mut self, now: Time, to: NodeId, period: Duration) {
        let used = self.addresser.channel_use().zip(0..).filter_map(|(lane, channel)| {
            let idle = now - lane.last_sent;
            let ticks = (idle.as_millis() as u64).div_ceil(LaneTally::TICK_MS).try_into().ok()?;
            let tally = LaneTally { channel: ChannelId(channel), frames: lane.frames, idle: ticks };
            (lane.frames > 0 && idle <= period).then_some(tally)
        });
        for lanes in used.collect::<Vec<_>>().chunks(Message::MAX_ITEMS) {
            self.send(to, Message::Tally { owner: self.id, held_ms: 0, lanes: lanes.to_vec() });
        }
    }

    pub(super) fn take_vouch(&mut self, now: Time, from: NodeId, host: NodeId, version: u64) {
        match self.members.get_mut(host) {
            Some(peer) => peer.vouched = now,
            None if host == self.id => return,
            None => return self.ask_who(from, host),
        }
        self.set_present(host, true);
        self.expect_version(now, host, version);
    }
}
