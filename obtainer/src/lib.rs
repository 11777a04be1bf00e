//! The receive side of a gak node: from frames to the updates that the application asked for.
//!
//! [`Obtainer::receive`] drops a frame seen before (`frames`), then for each record drops a false
//! hit (`subscriptions`) or a second copy (`copies`), puts reliable ones in order (`stream`), joins
//! fragments (`reassembly`), and leaves the rest in the `inbox`. Records that need only their tag
//! checked go by `sift`. [`Reach`] decides which channels to join and leave. Nothing here does I/O
//! or reads a clock.

mod copies;
mod frames;
mod gaps;
mod inbox;
mod reach;
mod reassembly;
mod sift;
mod sources;
mod spans;
mod stream;
mod subscriptions;

use std::time::Duration;

use foldhash::HashMap;
use gak::{ChannelId, NodeId};
use gak_channels::frame::{Header, Lane, ShortId};
use gak_channels::record::{Order, Records, Simple};
use gak_channels::repair::{Ack, Offer};
use gak_channels::{DropReason, Drops, Time};

use crate::frames::Frames;
use crate::inbox::Inbox;
pub use crate::inbox::{Loss, Page, Update};
pub use crate::reach::{Reach, ReachAction};
use crate::reassembly::Reassembly;
use crate::sift::Outlet;
use crate::sources::Sources;
pub use crate::sources::{Parting, Traffic};
use crate::stream::{Holding, Stream};
pub use crate::subscriptions::Subscriptions;

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// The bounds of a publisher's window, in bytes.
const WINDOWS: (usize, usize) = (16 << 10, 2 << 20);

/// What an obtainer must know from the start.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// This host.
    pub id: NodeId,
    /// Data channels.
    pub channels: u16,
    /// The bytes that the fabric can hold for this host.
    pub receive_buffer: usize,
    /// The bytes that may wait for the application.
    pub inbox_bytes: usize,
}

/// The receive side.
#[derive(Debug)]
pub struct Obtainer {
    settings: Settings,
    subscriptions: Subscriptions,
    inbox: Inbox,
    sources: Sources,
    /// By sender and channel; no channel is unicast.
    frames: HashMap<(NodeId, Option<ChannelId>), Frames>,
    /// By channel: its traffic, and how often it has been joined.
    channels: Vec<(Traffic, u32)>,
    reassembly: Reassembly,
    holding: Holding,
    /// What each publisher may have in flight.
    window: usize,
    total: Traffic,
    local_deliveries: u64,
    drops: Drops,
    next_ack: Time,
    next_sweep: Time,
}

impl Obtainer {
    /// An obtainer with no subscriptions.
    pub fn new(settings: &Settings) -> Self {
        Self {
            settings: *settings,
            subscriptions: Subscriptions::default(),
            inbox: Inbox::new(settings.inbox_bytes),
            sources: Sources::default(),
            frames: HashMap::default(),
            channels: vec![Default::default(); settings.channels.into()],
            reassembly: Reassembly::default(),
            holding: Holding::default(),
            window: share(settings.receive_buffer, 1),
            total: Traffic::default(),
            local_deliveries: 0,
            drops: Drops::default(),
            next_ack: Time::NEVER,
            next_sweep: Time::ZERO,
        }
    }

    /// Takes a data frame from another host. On an error, the rest of it is dropped.
    pub fn receive(&mut self, now: Time, header: &Header, body: &[u8]) -> Result<(), DropReason> {
        let (from, me) = (header.sender, ShortId::from(self.settings.id));
        let (channel, joins) = match header.lane {
            Lane::Channel(c) => {
                (Some(c), self.channels.get(c.index()).ok_or(DropReason::Misfit)?.1)
            }
            Lane::Host(host) if host == me => (None, 0),
            Lane::Host(_) => return Err(DropReason::Misaddressed),
        };
        let source = self.sources.get(from, now)?;
        let frames = self.frames.entry((from, channel)).or_default();
        let mut traffic =
            Traffic { lost: frames.admit(header.sequence, joins)?, ..Traffic::default() };

        let (subscriptions, inbox) = (&self.subscriptions, &mut self.inbox);
        let outlet = &mut Outlet { from, subscriptions, inbox, traffic: &mut traffic };
        let records = &mut Records::new(body, me);
        let outcome = loop {
            if outlet.inbox.has_room(false) {
                outlet.sift(records, Simple::BestEffort);
            }
            let (record, order) = match records.read() {
                Ok(Some(read)) => read,
                Ok(None) => break Ok(()),
                Err(malformed) => break Err(malformed.into()),
            };
            outlet.traffic.receptions += 1;
            let wanted = match order {
                Order::None => subscriptions.contains(record.tag),
                Order::Numbered(number) => {
                    subscriptions.contains(record.tag)
                        && source.copies.admit(number, &mut self.drops)
                }
                Order::ForOthers => false,
                Order::Reliable { sequence, previous } => {
                    let (stream, holding) =
                        (source.stream.get_or_insert_default(), &mut self.holding);
                    match stream.receive(now, sequence, previous, &record, outlet, holding) {
                        Ok(()) => stream.receive_following(sequence, records, outlet),
                        Err(reason) => self.drops.add(reason, 1),
                    }
                    continue;
                }
            };
            if !wanted {
                outlet.traffic.false_hits += 1;
                continue;
            }
            let whole;
            let payload = match record.fragment {
                None => record.payload,
                Some(fragment) => {
                    whole = self.reassembly.add(from, fragment, record.payload, &mut self.drops);
                    let Some(whole) = &whole else { continue };
                    whole
                }
            };
            if outlet.inbox.has_room(false) {
                outlet.inbox.push(record.tag, from, false, payload);
                outlet.traffic.deliveries += 1;
            } else {
                self.drops.add(DropReason::InboxFull, 1);
            }
        };

        if let Some(stream) = &mut source.stream {
            self.next_ack = self.next_ack.min(stream.schedule(now, self.window));
        }
        source.traffic += traffic;
        self.count(channel, traffic);
        outcome
    }

    #[inline]
    fn count(&mut self, channel: Option<ChannelId>, traffic: Traffic) {
        self.total += traffic;
        if let Some(channel) = channel {
            self.channels[channel.index()].0 += traffic;
        }
    }

    /// Whether [`deliver_own`](Self::deliver_own) would have room for an update.
    #[inline]
    pub fn has_room(&self, reliable: bool) -> bool {
        self.inbox.has_room(reliable)
    }

    /// Delivers one of this host's own updates, to which it subscribes.
    pub fn deliver_own(&mut self, tag: gak::Tag, reliable: bool, payload: &[u8]) {
        if self.inbox.has_room(reliable) {
            self.inbox.push(tag, self.settings.id, reliable, payload);
            self.local_deliveries += 1;
        } else {
            self.drops.add(DropReason::InboxFull, 1);
        }
    }

    /// Swaps a page that has been read for the next one, if there is one.
    #[inline]
    pub fn turn(&mut self, page: &mut Page) -> bool {
        if !self.inbox.has_room(true) {
            self.next_ack = Time::ZERO; // Streams may be waiting for the room that this makes.
        }
        self.inbox.turn(page)
    }

    /// Whether anything waits for the application.
    #[inline]
    pub fn has_updates(&self) -> bool {
        self.inbox.bytes() > 0
    }

    /// Takes a publisher's offer, and schedules the answer.
    pub fn take_offer(&mut self, now: Time, from: NodeId, offer: Offer) {
        if let Ok(source) = self.sources.get(from, now) {
            source.stream.get_or_insert_default();
            self.with_stream(from, |stream, outlet, holding| {
                stream.take_offer(offer, outlet, holding)
            });
            self.next_ack = now;
        }
    }

    /// Notes that a host has gone, and with it any hope of repair. If it went unwatched, its
    /// reliable updates count as lost even though no gap shows.
    pub fn host_left(&mut self, host: NodeId, how: Parting) {
        let Some(source) = self.sources.known(host) else { return };
        source.parting = Some(how);
        let missed = how == Parting::Unwatched;
        self.with_stream(host, |stream, outlet, holding| stream.end(missed, outlet, holding));
    }

    fn with_stream(
        &mut self,
        from: NodeId,
        act: impl FnOnce(&mut Stream, &mut Outlet<'_>, &mut Holding),
    ) {
        let Some(source) = self.sources.known(from) else { return };
        let Some(stream) = &mut source.stream else { return };
        let mut traffic = Traffic::default();
        let (subscriptions, inbox) = (&self.subscriptions, &mut self.inbox);
        let outlet = &mut Outlet { from, subscriptions, inbox, traffic: &mut traffic };
        act(stream, outlet, &mut self.holding);
        source.traffic += traffic;
        self.total += traffic;
    }

    /// When [`poll`](Self::poll) has work.
    #[inline]
    pub fn deadline(&self) -> Time {
        self.next_ack
    }

    /// Produces the acknowledgements that are due, and forgets what is stale. Call it at least once
    /// a second; with [`Time::NEVER`], it acknowledges everything.
    pub fn poll(&mut self, now: Time, mut acknowledge: impl FnMut(NodeId, Ack)) {
        if now >= self.next_ack {
            let (window, mut next_ack) = (self.window, Time::NEVER);
            for from in self.sources.publishers() {
                self.with_stream(from, |stream, outlet, holding| {
                    let due = stream.poll(now, window, outlet, holding, |a| acknowledge(from, a));
                    next_ack = next_ack.min(due);
                });
            }
            self.next_ack = next_ack;
        }
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.reassembly.sweep(&mut self.drops);
            let (stale, gone) = self.sources.sweep(now);
            for sender in stale {
                self.host_left(sender, Parting::Silence);
                self.sources.remove(sender);
            }
            if !gone.is_empty() {
                self.frames.retain(|(sender, _), _| !gone.contains(sender));
            }
            self.window = share(self.settings.receive_buffer, self.sources.busy_publishers(now));
        }
    }

    /// Notes that a channel was joined. What was sent on it before does not count as lost.
    pub fn channel_joined(&mut self, channel: ChannelId) {
        if let Some((_, joins)) = self.channels.get_mut(channel.index()) {
            *joins += 1;
        }
    }

    /// The sequence number of the next frame expected from a sender on a channel.
    pub fn expected(&self, sender: NodeId, channel: ChannelId) -> u64 {
        self.frames.get(&(sender, Some(channel))).map_or(0, Frames::expected)
    }

    /// Counts as lost what has not come of the `frames` that a sender has sent on a channel.
    pub fn write_off(&mut self, sender: NodeId, channel: ChannelId, frames: u64) {
        let (Some(&(_, joins)), Some(source), Some(window)) = (
            self.channels.get(channel.index()),
            self.sources.known(sender),
            self.frames.get_mut(&(sender, Some(channel))),
        ) else {
            return;
        };
        let traffic = Traffic { lost: window.skip_to(frames, joins), ..Traffic::default() };
        source.traffic += traffic;
        self.count(Some(channel), traffic);
    }

    /// The tags that the application wants.
    #[inline]
    pub fn subscriptions(&mut self) -> &mut Subscriptions {
        &mut self.subscriptions
    }

    /// All that came from other hosts.
    pub fn traffic(&self) -> Traffic {
        self.total
    }

    /// What came on one data channel.
    pub fn traffic_on(&self, channel: ChannelId) -> Traffic {
        self.channels[channel.index()].0
    }

    /// What came from one host.
    pub fn traffic_from(&self, host: NodeId) -> Traffic {
        self.sources.traffic(host)
    }

    /// This host's own updates delivered.
    #[inline]
    pub fn local_deliveries(&self) -> u64 {
        self.local_deliveries
    }

    /// The bytes waiting for the application.
    pub fn inbox_bytes(&self) -> usize {
        self.inbox.bytes()
    }

    /// What has been dropped, apart from the frames that [`receive`](Self::receive) refused.
    pub fn drops(&self) -> Drops {
        let mut drops = self.drops;
        drops.add(DropReason::Lost, self.total.lost);
        drops
    }
}

/// One publisher's part of the receive buffer. Half is left for best-effort traffic.
fn share(receive_buffer: usize, publishers: usize) -> usize {
    (receive_buffer / 2 / publishers.max(1)).clamp(WINDOWS.0, WINDOWS.1)
}
