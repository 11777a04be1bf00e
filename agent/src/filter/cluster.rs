//! Filters between the hosts of one cluster, with no agent.
//!
//! A subscriber announces its filter once a second. Publishers that have heard it spare that host
//! what it would drop; the rest send everything, and the subscriber filters for itself.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use gak::{NodeId, Tag};
use gak_interest::retained::{Change, Header};
use gak_node::{Handle, Update};

use super::{Filter, MAX_COMPARISONS};
use crate::reserved;

/// Not UTF-8, then the format's version.
const MAGIC: [u8; 2] = [0xFA, 1];
const REFRESH: Duration = Duration::from_secs(1);
const LEASE: Duration = Duration::from_secs(3);

/// What a [`FilteredSubscriber`] makes of an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Admission {
    /// It passes the filter, or has no entity header.
    Pass,
    /// This entity passed until now: take it out of the picture.
    Left(u64),
    /// It is not wanted.
    Drop,
}

/// A host's filter on all its subscriptions. Dropping it lifts the filter.
#[derive(Debug)]
pub struct FilteredSubscriber {
    filter: Filter,
    passing: HashSet<u64>,
    announcer: mpsc::Sender<Filter>,
}

impl FilteredSubscriber {
    /// Starts to announce `filter` to the cluster's publishers.
    pub fn new(node: Handle, filter: Filter) -> std::io::Result<Self> {
        let (announcer, changes) = mpsc::channel();
        let mut current = filter.clone();
        std::thread::Builder::new().name("gak-filter".into()).spawn(move || {
            loop {
                announce(&node, &current);
                match changes.recv_timeout(REFRESH) {
                    Ok(next) => current = changes.try_iter().last().unwrap_or(next),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return announce(&node, &Filter::all()),
                }
            }
        })?;
        Ok(Self { filter, passing: HashSet::default(), announcer })
    }

    /// Changes the filter. An entity that it newly passes shows with its next update.
    pub fn set(&mut self, filter: Filter) {
        let _ = self.announcer.send(filter.clone());
        self.filter = filter;
    }

    /// Judges an update from the node.
    pub fn admit(&mut self, update: &Update<'_>) -> Admission {
        let Some((header, _)) = Header::parse(update.payload) else { return Admission::Pass };
        if header.change != Change::State {
            self.passing.remove(&header.entity);
            Admission::Pass
        } else if self.filter.passes(&header) {
            self.passing.insert(header.entity);
            Admission::Pass
        } else if self.passing.remove(&header.entity) {
            Admission::Left(header.entity)
        } else {
            Admission::Drop
        }
    }
}

fn announce(node: &Handle, filter: &Filter) {
    // If this fails the old filter lapses, and publishers send everything.
    if let Ok(payload) = postcard::to_extend(filter, MAGIC.to_vec()) {
        let _ = node.publish_reliable(reserved::FILTERS, &payload);
    }
}

/// Publishes entity updates, sparing the hosts whose filters would drop them.
pub struct FilteredPublisher {
    node: Handle,
    filters: HashMap<NodeId, (Filter, Instant)>,
    previous: HashMap<u64, Header>,
    spared: Vec<NodeId>,
}

impl FilteredPublisher {
    /// Starts to listen for filters. Give [`observe`](Self::observe) whatever the node receives.
    pub fn new(node: Handle) -> Self {
        node.subscribe(reserved::FILTERS);
        Self { node, filters: Default::default(), previous: Default::default(), spared: Vec::new() }
    }

    /// Returns true if the update was a filter, and so not for the application.
    pub fn observe(&mut self, update: &Update<'_>) -> bool {
        if update.tag != reserved::FILTERS {
            return false;
        }
        let filter = update.payload.strip_prefix(&MAGIC).map(postcard::from_bytes::<Filter>);
        match filter {
            Some(Ok(filter)) if filter.size() <= MAX_COMPARISONS => {
                self.filters.insert(update.from, (filter, Instant::now() + LEASE));
            }
            _ => _ = self.filters.remove(&update.from),
        }
        true
    }

    /// Publishes best effort. A payload without an entity header goes to every subscriber.
    pub fn publish(&mut self, tag: impl Into<Tag>, payload: &[u8]) -> Result<(), gak_node::Error> {
        self.spared.clear();
        match Header::parse(payload) {
            Some((header, _)) if header.change == Change::State => {
                let now = Instant::now();
                self.filters.retain(|_, (_, lapses)| now < *lapses);
                // A host gets the first update that fails its filter, to learn of the change.
                let before = self.previous.insert(header.entity, header).unwrap_or(header);
                let unwanted = |filter: &Filter| !filter.passes(&header) && !filter.passes(&before);
                let hosts = self.filters.iter().filter(|(_, (filter, _))| unwanted(filter));
                self.spared.extend(hosts.map(|(&host, _)| host));
            }
            Some((header, _)) if header.change == Change::Deleted => {
                self.previous.remove(&header.entity);
            }
            _ => {}
        }
        self.node.publish_except(tag, payload, &self.spared)
    }
}
