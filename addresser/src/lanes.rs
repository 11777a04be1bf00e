//! A bundle of frames for each channel and each host, and their way out to the fabric.

use gak::{ChannelId, HostId, NodeId};
use gak_channels::frame::{self, Header, Kind, ShortId};
use gak_channels::record::{Addressee, Record, Stamp};
use gak_channels::{Address, Bundle, Destination, Time, Transmit};
use smallvec::SmallVec;

use crate::stage::Run;
use crate::{Backpressure, Counts, Settings};

/// Queued bytes at which publishing must wait for the fabric.
const MAX_QUEUED: usize = 1 << 20;
/// The most transmits offered to the fabric at once.
const BATCH: usize = 64;

/// How much of the queue to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flush {
    /// Only complete runs of frames, since more updates are coming.
    Complete,
    /// All of it.
    All,
}

/// What has been sent on one data channel.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ChannelUse {
    /// Records.
    pub sends: u64,
    /// Frames, which is also the next one's sequence number.
    pub frames: u64,
    /// When the last of them left.
    pub last_sent: Time,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum LaneId {
    Channel(ChannelId),
    Host(HostId),
}

#[derive(Debug)]
struct Lane {
    bundle: Bundle,
    to: Target,
    sends: u64,
    last_sent: Time,
    chain: Chain,
}

#[derive(Debug)]
enum Target {
    Channel(ChannelId),
    Host(Address),
}

/// The last reliable record written, which the next in its frame can refer to.
#[derive(Debug, Default)]
struct Chain {
    frame: u64,
    sequence: u64,
    hosts: Vec<ShortId>,
}

impl Lane {
    #[inline]
    fn transmits(&self) -> impl Iterator<Item = Transmit<'_>> {
        self.bundle.transmits(match &self.to {
            Target::Channel(channel) => Destination::Channel(*channel),
            Target::Host(address) => Destination::Host(address),
        })
    }

    /// Whether a record for `hosts` could be stamped [`Stamp::Follows`] in the open frame.
    #[inline(always)]
    fn continues(&self, hosts: &[Addressee]) -> bool {
        let Chain { frame, sequence, hosts: last } = &self.chain;
        *frame == self.bundle.next_sequence()
            && hosts.len() == last.len()
            && hosts.iter().zip(last).all(|(a, host)| a.host == *host && a.previous == *sequence)
    }
}

#[derive(Debug)]
pub(crate) struct Lanes {
    /// The channels' lanes, then the hosts'.
    all: Vec<Lane>,
    settings: Settings,
    /// The lanes that hold anything.
    busy: Vec<usize>,
    queued: usize,
    ripe: bool,
    counts: Counts,
    /// No lane's sequence starts below this, so that a host met again sees no number twice.
    first_sequence: u64,
}

impl Lanes {
    pub(crate) fn new(settings: &Settings) -> Self {
        let settings = *settings;
        let mut lanes = Self {
            all: Default::default(),
            settings,
            busy: Default::default(),
            queued: 0,
            ripe: false,
            counts: Default::default(),
            first_sequence: 0,
        };
        lanes.all = (0..settings.limits.channels)
            .map(|c| lanes.lane(frame::Lane::Channel(ChannelId(c)), Target::Channel(ChannelId(c))))
            .collect();
        lanes
    }

    fn lane(&self, lane: frame::Lane, to: Target) -> Lane {
        let Settings { cluster, id: sender, max_datagram, .. } = self.settings;
        let header =
            Header { kind: Kind::Data, cluster, sender, lane, sequence: self.first_sequence };
        let bundle = Bundle::new(header, max_datagram);
        Lane { bundle, to, sends: 0, last_sent: Time::ZERO, chain: Chain::default() }
    }

    #[inline]
    fn index(&self, lane: LaneId) -> usize {
        match lane {
            LaneId::Channel(channel) => channel.index(),
            LaneId::Host(host) => usize::from(self.settings.limits.channels) + host.index(),
        }
    }

    pub(crate) fn add_host(&mut self, host: HostId, id: NodeId, address: Address) {
        let index = self.index(LaneId::Host(host));
        while self.all.len() <= index {
            self.all.push(self.unused());
        }
        self.all[index] = self.lane(frame::Lane::Host(id.into()), Target::Host(address));
    }

    pub(crate) fn remove_host(&mut self, host: HostId) {
        let index = self.index(LaneId::Host(host));
        self.first_sequence = self.first_sequence.max(self.all[index].bundle.next_sequence());
        self.all[index] = self.unused();
        self.tidy();
    }

    fn unused(&self) -> Lane {
        self.lane(frame::Lane::Host(ShortId::ANYONE), Target::Channel(ChannelId::CONTROL))
    }

    #[inline]
    pub(crate) fn admit(&self) -> Result<(), Backpressure> {
        if self.queued < MAX_QUEUED { Ok(()) } else { Err(Backpressure) }
    }

    /// The payload that fits a frame beside a stamp of this length.
    #[inline]
    pub(crate) fn room(&self, stamp_len: usize) -> usize {
        self.settings.max_datagram - Header::LEN - Record::HEAD_LEN - stamp_len
    }

    /// The payload that fits a frame beside a list of `hosts`, or a good share of them.
    #[inline]
    pub(crate) fn room_for_list(&self, hosts: usize) -> usize {
        let list_len = (hosts.max(1) * Addressee::MAX_LEN).min(self.settings.max_datagram / 3);
        self.room(Stamp::LIST_LEN + list_len)
    }

    #[inline(always)]
    pub(crate) fn write(&mut self, lane: LaneId, record: &Record<'_>, stamp: Stamp<'_>) {
        let len = record.wire_len(stamp);
        self.append(lane, 1, |bundle| record.write(stamp, bundle.reserve(len)));
    }

    /// Writes best-effort records that need no stamp.
    #[inline]
    pub(crate) fn write_run(&mut self, lane: LaneId, mut run: Run<'_>) {
        self.append(lane, run.len(), |bundle| {
            while let Some(len) = run.first_len() {
                let (room, bytes) = bundle.room_for(len);
                bytes.extend_from_slice(run.split_fitting(room).wire());
            }
        });
    }

    #[inline(always)]
    fn append(&mut self, lane: LaneId, records: usize, write: impl FnOnce(&mut Bundle)) {
        let index = self.index(lane);
        let lane = &mut self.all[index];
        let before = lane.bundle.len();
        if before == 0 {
            self.busy.push(index);
        }
        write(&mut lane.bundle);
        lane.sends += records as u64;
        self.counts.sends += records as u64;
        self.queued += lane.bundle.len() - before;
        self.ripe |= lane.bundle.is_ripe() | (self.queued >= MAX_QUEUED / 2);
    }

    /// Writes a reliable record, in several copies if its addressees do not fit one frame.
    #[inline(always)]
    pub(crate) fn write_reliable(
        &mut self,
        lane: LaneId,
        record: &Record<'_>,
        sequence: u64,
        hosts: &[Addressee],
    ) {
        let index = self.index(lane);
        if self.all[index].continues(hosts) && !hosts.is_empty() {
            let stamp = Stamp::Follows(sequence - self.all[index].chain.sequence);
            if record.wire_len(stamp) <= self.all[index].bundle.room() {
                self.all[index].chain.sequence = sequence;
                return self.write(lane, record, stamp);
            }
        }
        self.write_listed(lane, *record, sequence, hosts);
    }

    /// Writes reliable records numbered from `sequence` on. `hosts` is as for the first of them.
    #[inline]
    pub(crate) fn write_reliable_run(
        &mut self,
        lane: LaneId,
        mut run: Run<'_>,
        mut sequence: u64,
        hosts: &mut [Addressee],
    ) {
        let index = self.index(lane);
        while let Some(record) = run.next() {
            self.write_reliable(lane, &record, sequence, hosts);
            let Lane { chain, bundle, .. } = &mut self.all[index];
            // If the list was split over several copies, each record needs them all.
            let room = if chain.hosts.len() == hosts.len() { bundle.room() } else { 0 };
            let following = run.split_fitting(room);
            chain.sequence += following.len() as u64;
            sequence = chain.sequence + 1;
            hosts.iter_mut().for_each(|host| host.previous = sequence - 1);
            if let wire @ [_, ..] = following.wire() {
                self.append(lane, following.len(), |to| to.reserve(wire.len()).extend(wire));
            }
        }
    }

    fn write_listed(
        &mut self,
        lane: LaneId,
        record: Record<'_>,
        sequence: u64,
        mut hosts: &[Addressee],
    ) {
        let index = self.index(lane);
        while !hosts.is_empty() {
            let mut len = Header::LEN + record.wire_len(Stamp::Listed(sequence, &[]));
            let fitting = hosts.iter().take(Addressee::MAX_COUNT).take_while(|host| {
                len += host.len_in(sequence);
                len <= self.settings.max_datagram
            });
            let listed;
            (listed, hosts) = hosts.split_at(fitting.count().max(1));
            self.write(lane, &record, Stamp::Listed(sequence, listed));
            let Lane { chain, bundle, .. } = &mut self.all[index];
            (chain.frame, chain.sequence) = (bundle.next_sequence(), sequence);
            chain.hosts.clear();
            chain.hosts.extend(listed.iter().map(|addressee| addressee.host));
        }
    }

    pub(crate) fn transmit(
        &mut self,
        clock: impl FnOnce() -> Time,
        flush: Flush,
        mut send: impl FnMut(&[Transmit<'_>]) -> usize,
    ) {
        if flush == Flush::All || self.queued >= MAX_QUEUED / 2 {
            self.busy.iter().for_each(|&lane| self.all[lane].bundle.close());
        }
        let (mut sent, counts) = (0, &mut self.counts);
        let mut offer = |batch: &[Transmit<'_>]| {
            let taken = if batch.is_empty() { 0 } else { send(batch) };
            for transmit in &batch[..taken] {
                counts.packets += transmit.datagrams().len() as u64;
                counts.bytes += transmit.bytes.len() as u64;
            }
            sent += taken;
            taken == batch.len()
        };
        'offering: {
            let mut batch = SmallVec::<[_; BATCH]>::new();
            for &lane in &self.busy {
                for transmit in self.all[lane].transmits() {
                    batch.push(transmit);
                    if batch.len() == BATCH {
                        if !offer(&batch) {
                            break 'offering;
                        }
                        batch.clear();
                    }
                }
            }
            offer(&batch);
        }
        let now = clock();
        for &lane in &self.busy {
            sent -= self.all[lane].bundle.consume(sent);
            self.all[lane].last_sent = now;
        }
        self.tidy();
    }

    fn tidy(&mut self) {
        self.busy.retain(|&lane| !self.all[lane].bundle.is_empty());
        self.queued = self.busy.iter().map(|&lane| self.all[lane].bundle.len()).sum();
        self.ripe = false;
    }

    #[inline]
    pub(crate) fn is_ripe(&self) -> bool {
        self.ripe
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.busy.is_empty()
    }

    #[inline]
    pub(crate) fn counts(&self) -> Counts {
        self.counts
    }

    /// How many records of the mean length so far would fill a datagram.
    pub(crate) fn updates_per_datagram(&self) -> f64 {
        let Counts { sends, packets, bytes, .. } = self.counts;
        let mean_len = (bytes - packets * Header::LEN as u64).max(1) as f64 / sends.max(1) as f64;
        ((self.settings.max_datagram - Header::LEN) as f64 / mean_len).max(1.0)
    }

    pub(crate) fn channel_use(&self) -> impl Iterator<Item = ChannelUse> {
        self.all[..self.settings.limits.channels.into()].iter().map(|lane| ChannelUse {
            sends: lane.sends,
            frames: lane.bundle.next_sequence(),
            last_sent: lane.last_sent,
        })
    }
}
