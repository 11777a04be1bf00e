//! From a capture of a DIS exercise to the trace that gateways would have made of it.
//!
//! Time runs in frames of a second. A frame's subscriptions are made at its start and its PDUs are
//! squeezed in after them, so that no update in the trace races a subscription.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::time::Duration;

use foldhash::HashMap;
use gak::{NodeId, Tag, TagSet};

use super::capture::{self, Datagram, Summary};
use super::pdu::{self, Pdu, Subject};
use super::{Error, Options, Router, tags};
use crate::sets::without;

const FRAME_US: u64 = 1_000_000;
/// The part of a frame that its PDUs are squeezed into.
const FIRST_PDU_US: u64 = 100_000;
const LAST_PDU_US: u64 = 950_000;
/// A trace lists every tag. Of a longer range it lists only those that are published on.
const MAX_LISTED_RANGE: u64 = 256;
const MAX_HOSTS: usize = 1024;
const MAX_ROWS: usize = 50_000_000;
const MAX_SPAN: Duration = Duration::from_secs(7 * 24 * 3600);

/// Which packets of a capture to take, and how to share them among hosts.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Selection {
    /// The destination port. By default, any datagram that starts with a PDU of version 5, 6 or 7.
    pub port: Option<u16>,
    /// Deal the entities among this many hosts. By default each site and application is a host.
    pub hosts: Option<NonZeroU16>,
}

/// What a row of a trace does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// The host subscribes to the tag.
    Subscribe,
    /// It unsubscribes.
    Unsubscribe,
    /// It publishes one update.
    Publish,
}

/// One row of a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Row {
    /// Microseconds from the start.
    pub time_us: u64,
    /// Hosts number from 0, in the order of their first PDUs.
    pub host: u16,
    /// What it does.
    pub action: Action,
    /// On which tag.
    pub tag: Tag,
}

/// A trace, and what went into it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Conversion {
    /// In time order.
    pub rows: Vec<Row>,
    /// The hosts in the trace.
    pub hosts: usize,
    /// The PDUs in the trace.
    pub pdus: u64,
    /// Packets in the capture, of any kind.
    pub packets: u64,
    /// Packets left out because only their start was captured.
    pub clipped: u64,
    /// Whether the file ends in mid-packet. Everything before that is in the trace.
    pub cut_short: bool,
}

/// Reads a pcap or pcapng file, and routes its PDUs as gateways with these `options` would.
pub fn convert(file: impl Read, options: &Options, select: Selection) -> Result<Conversion, Error> {
    options.validate()?;
    let mut replay = Replay::new(options, select);
    let summary = capture::read(file, |datagram| replay.datagram(&datagram))?;
    replay.close_frame();
    if replay.pdus == 0 {
        return Err(Error::Capture(why_empty(&summary, select)));
    }
    let Summary { packets, clipped, cut_short, .. } = summary;
    let (hosts, pdus) = (replay.hosts.len(), replay.pdus);
    Ok(Conversion { rows: replay.rows()?, hosts, pdus, packets, clipped, cut_short })
}

fn why_empty(summary: &Summary, select: Selection) -> String {
    let port = select.port.map_or(String::new(), |port| format!(" to port {port}"));
    let hint = match (summary.unknown_link, summary.clipped) {
        (Some(link), _) => format!("; its link type, {link:?}, is not supported"),
        (None, 0) => String::new(),
        (None, clipped) => format!("; {clipped} were clipped, so capture with tcpdump -s 0"),
    };
    format!("none of its {} packets is a whole DIS PDU over UDP{port}{hint}", summary.packets)
}

struct Host {
    router: Router,
    /// What the router wants now.
    wanted: TagSet,
    /// What the trace has it subscribed to.
    subscribed: TagSet,
}

struct Replay<'a> {
    options: &'a Options,
    select: Selection,
    hosts: Vec<Host>,
    /// The host of each simulation, or of each entity if they are being dealt out.
    owners: HashMap<u64, usize>,
    /// The host last heard from each address, for PDUs that do not say whose they are.
    speakers: HashMap<IpAddr, usize>,
    origin: Option<Duration>,
    now: Duration,
    pdus: u64,
    publications: Vec<Row>,
    changes: Vec<(u64, u16, Action, TagSet)>,
}

impl<'a> Replay<'a> {
    fn new(options: &'a Options, select: Selection) -> Self {
        Self {
            options,
            select,
            hosts: Default::default(),
            owners: Default::default(),
            speakers: Default::default(),
            origin: Default::default(),
            now: Default::default(),
            pdus: Default::default(),
            publications: Default::default(),
            changes: Default::default(),
        }
    }

    fn datagram(&mut self, datagram: &Datagram<'_>) -> Result<(), Error> {
        let looks_right =
            || Pdu::first(datagram.payload).is_some_and(|pdu| matches!(pdu.version(), 5..=7));
        if !self.select.port.map_or_else(looks_right, |port| port == datagram.port) {
            return Ok(());
        }
        // Packets from several interfaces can be a little out of order.
        let origin = *self.origin.get_or_insert(datagram.time);
        let now = datagram.time.saturating_sub(origin).max(self.now);
        if now >= MAX_SPAN {
            return Err(Error::Capture("its PDUs span more than the limit of 7 days".into()));
        }
        if now.as_secs() > self.now.as_secs() {
            self.close_frame();
        }
        self.now = now;
        let mut pdus = Vec::new();
        pdu::split(datagram.payload, |pdu| pdus.push(pdu));
        pdus.into_iter().try_for_each(|pdu| self.pdu(datagram.source, pdu))
    }

    fn pdu(&mut self, source: IpAddr, pdu: Pdu<'_>) -> Result<(), Error> {
        let sender = self.host_of(source, pdu)?;
        let squeezed =
            u64::from(self.now.subsec_micros()) * (LAST_PDU_US - FIRST_PDU_US) / FRAME_US;
        let time_us = self.now.as_secs() * FRAME_US + FIRST_PDU_US + squeezed;
        let mut record = |host: usize, tag| {
            self.publications.push(Row {
                time_us,
                host: host as u16,
                action: Action::Publish,
                tag,
            });
        };
        let target = match pdu.subject() {
            Subject::Effect { target, .. } => target.map(tags::target),
            _ => None,
        };
        let mut to_target = None;
        self.hosts[sender].router.uplink(self.now, pdu.bytes(), |tag, payload| {
            record(sender, tag);
            if Some(tag) == target {
                to_target = Some((tag, payload.to_vec()));
            }
        });
        if let Some((tag, payload)) = to_target {
            for (number, host) in self.hosts.iter_mut().enumerate() {
                host.router.downlink(tag, &payload, |tag, _| record(number, tag));
            }
        }
        self.pdus += 1;
        within_limit(self.publications.len())
    }

    fn host_of(&mut self, source: IpAddr, pdu: Pdu<'_>) -> Result<usize, Error> {
        let host = match (pdu.issuer(), self.select.hosts) {
            (None, _) => return self.ensure(self.speakers.get(&source).copied().unwrap_or(0)),
            (Some(entity), Some(hosts)) => {
                let next = self.owners.len() % usize::from(hosts.get());
                *self.owners.entry(entity.0).or_insert(next)
            }
            (Some(entity), None) => {
                let next = self.owners.len();
                *self.owners.entry(entity.simulation().into()).or_insert(next)
            }
        };
        self.speakers.insert(source, host);
        self.ensure(host)
    }

    fn ensure(&mut self, host: usize) -> Result<usize, Error> {
        if host == MAX_HOSTS {
            return Err(Error::Capture(format!(
                "it makes more than the limit of {MAX_HOSTS} hosts"
            )));
        }
        if host == self.hosts.len() {
            let router = Router::new(NodeId(host as u64), self.options.clone())?;
            let (wanted, subscribed) = Default::default();
            self.hosts.push(Host { router, wanted, subscribed });
        }
        Ok(host)
    }

    fn close_frame(&mut self) {
        let start = Duration::from_secs(self.now.as_secs());
        for (number, host) in self.hosts.iter_mut().enumerate() {
            let changes = host.router.tick(start);
            // What it wanted as the frame began stays until the next.
            let mut needed = host.wanted.clone();
            needed.union_with(&changes.joined);
            host.wanted.union_with(&changes.joined);
            host.wanted.subtract(&changes.left);

            let (joined, left) =
                (without(&needed, &host.subscribed), without(&host.subscribed, &needed));
            host.subscribed = needed;
            for (action, tags) in [(Action::Subscribe, joined), (Action::Unsubscribe, left)] {
                if !tags.is_empty() {
                    self.changes.push((start.as_secs() * FRAME_US, number as u16, action, tags));
                }
            }
        }
    }

    fn rows(self) -> Result<Vec<Row>, Error> {
        let published: BTreeSet<_> = self.publications.iter().map(|row| row.tag).collect();
        let mut listed = vec![BTreeSet::new(); self.hosts.len()];
        let mut rows = self.publications;
        for (time_us, host, action, tags) in self.changes {
            let listed = &mut listed[usize::from(host)];
            for range in tags.ranges() {
                let (first, last) = (range.start().0, range.end().0);
                let tags: Vec<_> = match action {
                    Action::Unsubscribe => listed.extract_if(range, |_| true).collect(),
                    _ if last - first < MAX_LISTED_RANGE => (first..=last).map(Tag).collect(),
                    _ => published.range(range).copied().collect(),
                };
                if action == Action::Subscribe {
                    listed.extend(&tags);
                }
                rows.extend(tags.into_iter().map(|tag| Row { time_us, host, action, tag }));
                within_limit(rows.len())?;
            }
        }
        rows.sort_by_key(|row| row.time_us);
        Ok(rows)
    }
}

fn within_limit(rows: usize) -> Result<(), Error> {
    if rows <= MAX_ROWS {
        return Ok(());
    }
    Err(Error::Capture(format!("it makes over {MAX_ROWS} rows; take a part of it with editcap")))
}
