//! The publisher's half of reliable delivery: flow control, repair, and giving up.
//!
//! A record names its addressees, each with the record that came before it *for that host*. A
//! subscriber so sees one unbroken chain from each publisher, whatever lanes it arrived on, and a
//! change of map or of subscribers needs no handshake.

use std::time::Duration;

use gak::{HostId, NodeId};
use gak_channels::record::{Addressee, Record};
use gak_channels::repair::{Ack, Offer};
use gak_channels::{DropReason, Drops, Time};

use crate::backlog::{Backlog, weight};
use crate::lanes::{LaneId, Lanes};
use crate::link::{Fate, Link};
use crate::routes::Route;
use crate::stage::Run;
use crate::{Backpressure, Settings};

/// Timers count these rounds rather than time, so that a pause of this host blames no other.
const ROUND: Duration = Duration::from_millis(5);
/// Offers to a quiet subscriber back off until they are this many rounds apart.
const MAX_OFFER_ROUNDS: u32 = 32;
/// The most that one acknowledgement has sent again, in bytes.
const MAX_REPAIR: usize = 512 << 10;

#[derive(Debug)]
pub(crate) struct Reliable {
    backlog: Backlog,
    /// By host.
    links: Vec<Option<Link>>,
    capacity: usize,
    stall_rounds: u32,
    /// An update was refused for lack of room in the backlog, this round.
    starved: bool,
    next_round: Time,
    retransmissions: u64,
    drops: Drops,
    addressees: Vec<Addressee>,
    scratch: Vec<u8>,
}

impl Reliable {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            backlog: Backlog::default(),
            links: Vec::new(),
            capacity: settings.reliable_buffer_bytes,
            stall_rounds: settings.stall_timeout.div_duration_f32(ROUND) as u32,
            starved: false,
            next_round: Time::NEVER,
            retransmissions: 0,
            drops: Drops::default(),
            addressees: Vec::new(),
            scratch: Vec::new(),
        }
    }

    /// The weight of records that could be sent now, whoever wants them.
    pub(crate) fn headroom(&self) -> usize {
        let unkept = self.capacity.saturating_sub(self.backlog.bytes());
        self.links.iter().flatten().map(Link::headroom).fold(unkept, usize::min)
    }

    #[inline(always)]
    pub(crate) fn admit(&mut self, route: &Route, len: usize) -> Result<(), Backpressure> {
        if route.wanted.is_empty() {
            return Ok(());
        }
        if self.backlog.bytes() + len > self.capacity && !self.backlog.is_empty() {
            self.starved = true;
            return Err(Backpressure);
        }
        let holds_back = |h: HostId| self.links[h.index()].as_ref().is_some_and(Link::holds_back);
        if route.wanted.iter().any(holds_back) { Err(Backpressure) } else { Ok(()) }
    }

    #[inline(always)]
    pub(crate) fn send(&mut self, route: &Route, record: &Record<'_>, lanes: &mut Lanes) {
        if route.wanted.is_empty() && route.absent.is_empty() {
            return;
        }
        let sequence = self.backlog.kept().end;
        let (mut owed, mut withheld) = (0, 0);
        for leg in &route.legs {
            self.addressees.clear();
            for host in leg.hosts.iter() {
                let Some(link) = &mut self.links[host.index()] else { continue };
                match link.address(sequence, record) {
                    Fate::Send(to) if link.unicast_only => {
                        lanes.write_reliable(LaneId::Host(host), record, sequence, &[to]);
                    }
                    Fate::Send(to) => self.addressees.push(to),
                    Fate::Queued => {}
                    Fate::Withheld => {
                        withheld += 1;
                        continue;
                    }
                }
                owed += 1;
            }
            lanes.write_reliable(leg.lane, record, sequence, &self.addressees);
        }
        for host in route.absent.iter() {
            if let Some(link) = &mut self.links[host.index()] {
                link.address(sequence, record);
                link.missed += u64::from(record.is_last());
            }
        }
        if withheld > 0 && record.is_last() {
            self.drops.add(DropReason::CutLoose, withheld);
        }
        self.backlog.push(record, owed);
        self.start_rounds();
    }

    /// As [`send`](Self::send) for each record, and much quicker while every subscriber keeps up.
    #[inline]
    pub(crate) fn send_run(&mut self, route: &Route, run: Run<'_>, lanes: &mut Lanes) {
        let weight = run.wire().len();
        let takes = |h: HostId| self.links[h.index()].as_ref().is_some_and(|l| l.takes_run(weight));
        if route.wanted.is_empty() || !route.absent.is_empty() || !route.wanted.iter().all(takes) {
            return run.for_each(|record| self.send(route, &record, lanes));
        }
        let first = self.backlog.kept().end;
        let mut owed = 0;
        for leg in route.legs.iter().filter(|leg| !leg.hosts.is_empty()) {
            self.addressees.clear();
            for host in leg.hosts.iter() {
                let Some(link) = &mut self.links[host.index()] else { continue };
                self.addressees.push(link.address_run(first..first + run.len() as u64, weight));
                owed += 1;
            }
            lanes.write_reliable_run(leg.lane, run.clone(), first, &mut self.addressees);
        }
        self.backlog.push_run(&run, owed);
        self.start_rounds();
    }

    pub(crate) fn acknowledge(
        &mut self,
        host: HostId,
        ack: &Ack,
        lanes: &mut Lanes,
    ) -> Option<Offer> {
        let link = self.links.get_mut(host.index())?.as_mut()?;
        link.acknowledge(ack, &mut self.backlog);

        let (mut records, mut bytes) = (0, 0);
        for index in ack.missing.iter().flat_map(|&(after, to)| link.sent_between(after, to)) {
            let (sequence, to) = link.at(index);
            let record = self.backlog.get(sequence, &mut self.scratch);
            lanes.write_reliable(LaneId::Host(host), &record, sequence, &[to]);
            records += 1;
            bytes += weight(record.payload.len());
            if bytes >= MAX_REPAIR {
                break;
            }
        }
        link.resent += records;
        self.retransmissions += records;

        while let Some(index) = link.next_unsent() {
            let (sequence, to) = link.at(index);
            let record = self.backlog.get(sequence, &mut self.scratch);
            lanes.write_reliable(LaneId::Host(host), &record, sequence, &[to]);
            link.mark_sent(&record);
        }

        let offer = link.offer();
        ack.missing.first().is_some_and(|&(after, _)| after < offer.floor).then_some(offer)
    }

    pub(crate) fn poll(&mut self, now: Time, mut offer: impl FnMut(HostId, Offer)) -> Vec<HostId> {
        let mut cut = Vec::new();
        if now < self.next_round {
            return cut;
        }
        self.next_round = Time::NEVER;
        let starved = std::mem::take(&mut self.starved);
        for (host, link) in each(&mut self.links).filter(|(_, link)| link.is_waiting()) {
            self.next_round = now + ROUND;
            let rounds = link.wait();
            if starved && link.owes() && rounds >= self.stall_rounds {
                self.drops.add(DropReason::CutLoose, link.cut(&mut self.backlog));
                cut.push(host);
            }
            if rounds > 2 && (rounds - 1).is_power_of_two() || rounds % MAX_OFFER_ROUNDS == 0 {
                offer(host, link.offer());
            }
        }
        cut
    }

    pub(crate) fn abandon(&mut self, mut offer: impl FnMut(HostId, Offer)) {
        for (host, link) in each(&mut self.links).filter(|(_, link)| link.is_waiting()) {
            self.drops.add(DropReason::CutLoose, link.cut(&mut self.backlog));
            offer(host, link.offer());
        }
    }

    #[inline]
    fn start_rounds(&mut self) {
        if self.next_round == Time::NEVER {
            self.next_round = Time::ZERO;
        }
    }

    pub(crate) fn add_host(&mut self, host: HostId, id: NodeId) {
        let mut link = Link::new(id.into());
        for twin in self.links.iter_mut().flatten().filter(|other| other.host == id.into()) {
            (twin.unicast_only, link.unicast_only) = (true, true);
        }
        self.links.resize_with(self.links.len().max(host.index() + 1), || None);
        self.links[host.index()] = Some(link);
    }

    pub(crate) fn set_present(&mut self, host: HostId, present: bool) {
        let Some(link) = &mut self.links[host.index()] else { return };
        link.present = present;
        if present {
            self.drops.add(DropReason::CutLoose, std::mem::take(&mut link.missed));
            self.start_rounds();
        } else {
            self.drops.add(DropReason::CutLoose, link.cut(&mut self.backlog));
        }
    }

    pub(crate) fn remove_host(&mut self, host: HostId) {
        if let Some(mut link) = self.links[host.index()].take() {
            link.cut(&mut self.backlog);
        }
    }

    pub(crate) fn resent_to(&self, host: HostId) -> u64 {
        self.links.get(host.index()).and_then(Option::as_ref).map_or(0, |link| link.resent)
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Time {
        self.next_round
    }

    pub(crate) fn kept(&self) -> std::ops::Range<u64> {
        self.backlog.kept()
    }

    pub(crate) fn kept_bytes(&self) -> usize {
        self.backlog.bytes()
    }

    #[inline]
    pub(crate) fn retransmissions(&self) -> u64 {
        self.retransmissions
    }

    pub(crate) fn drops(&self) -> Drops {
        self.drops
    }
}

fn each(links: &mut [Option<Link>]) -> impl Iterator<Item = (HostId, &mut Link)> {
    links.iter_mut().zip(0..).filter_map(|(link, host)| Some((HostId(host), link.as_mut()?)))
}
