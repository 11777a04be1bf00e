//! Traces: which host subscribes to, and publishes on, which tag, and when.

mod file;
mod profile;
mod steps;
mod walk;

use std::time::Duration;

use foldhash::HashMap;
use gak::{HostId, Tag};
use serde::{Deserialize, Serialize};

pub(crate) use self::profile::registry_with;
pub(crate) use self::steps::Step;
pub(crate) use self::walk::{Subscribers, Updates};
use crate::InputError;

/// A first row later than this carries a clock's time, and not the time since the start.
const CLOCK_TIME_US: u64 = 3600 * 1_000_000;

/// What a row of a trace does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op {
    /// Adds the tag to the host's interest.
    Sub,
    /// Takes the tag out of the host's interest.
    Unsub,
    /// Publishes one update on the tag.
    Pub,
}

/// One row of a trace, as it is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// When, in microseconds.
    pub time_us: u64,
    /// Who: any number.
    pub host: u64,
    /// What.
    pub op: Op,
    /// On which tag.
    pub tag: Tag,
}

/// A row in 16 bytes. Hosts and tags are numbered densely, so that tables of them are arrays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Row {
    pub(crate) time_us: u64,
    pub(crate) tag: u32,
    pub(crate) host: HostId,
    pub(crate) op: Op,
}

/// Events in time order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    pub(crate) rows: Vec<Row>,
    pub(crate) tags: Vec<Tag>,
    hosts: Vec<u64>,
    updates: u64,
}

impl Trace {
    /// The most hosts in a trace.
    pub const MAX_HOSTS: usize = 1024;
    /// The most rows in a trace.
    pub(crate) const MAX_ROWS: usize = 200_000_000;
    /// The longest time from a trace's first row to its last.
    pub(crate) const MAX_DURATION: Duration = Duration::from_secs(7 * 24 * 3600);

    /// An empty trace, to add events to.
    pub fn builder() -> TraceBuilder {
        TraceBuilder::default()
    }

    /// The events, in order.
    pub fn events(&self) -> impl ExactSizeIterator<Item = Event> {
        self.rows.iter().map(|row| Event {
            time_us: row.time_us,
            host: self.hosts[row.host.index()],
            op: row.op,
            tag: self.tag(row),
        })
    }

    /// The numbers of the hosts that appear, ascending.
    pub fn hosts(&self) -> &[u64] {
        &self.hosts
    }

    /// How many updates are published.
    pub fn updates(&self) -> u64 {
        self.updates
    }

    /// The time of the last event.
    pub fn duration(&self) -> Duration {
        Duration::from_micros(self.rows.last().map_or(0, |row| row.time_us))
    }

    /// Drops every event from `end` on. The hosts stay.
    pub fn truncate(&mut self, end: Duration) {
        self.rows
            .truncate(self.rows.partition_point(|row| u128::from(row.time_us) < end.as_micros()));
        self.updates = self.rows.iter().filter(|row| row.op == Op::Pub).count() as u64;
    }

    pub(crate) fn tag(&self, row: &Row) -> Tag {
        self.tags[row.tag as usize]
    }
}

/// Collects events into a [`Trace`].
///
/// When the first event is over an hour in, as with Unix times, the trace starts at that event.
#[derive(Debug, Default)]
pub struct TraceBuilder {
    trace: Trace,
    hosts: HashMap<u64, HostId>,
    tags: HashMap<Tag, u32>,
    origin_us: u64,
    latest_us: u64,
}

impl TraceBuilder {
    /// Adds an event, unless it is out of time order or passes the limit on hosts, rows or days.
    pub fn push(&mut self, event: Event) -> Result<(), InputError> {
        let (trace, Event { time_us, host, op, tag }) = (&mut self.trace, event);
        if trace.rows.is_empty() && time_us > CLOCK_TIME_US {
            self.origin_us = time_us;
        }
        if time_us < self.latest_us {
            let latest_us = self.latest_us;
            return Err(InputError::new(format!(
                "time {time_us} is before {latest_us}, the time of the row above; \
                 rows must be in time order"
            )));
        }
        if Duration::from_micros(time_us - self.origin_us) > Trace::MAX_DURATION {
            return Err(InputError::new(format!(
                "time {time_us} is past the limit of 7 days from the start; times are microseconds"
            )));
        }
        if trace.rows.len() == Trace::MAX_ROWS {
            return Err(InputError::new(format!("a trace holds at most {} rows", Trace::MAX_ROWS)));
        }
        if trace.hosts.len() == Trace::MAX_HOSTS && !self.hosts.contains_key(&host) {
            let limit = Trace::MAX_HOSTS;
            return Err(InputError::new(format!("host {host} passes the limit of {limit} hosts")));
        }
        let host = *self.hosts.entry(host).or_insert_with(|| {
            trace.hosts.push(host);
            HostId(trace.hosts.len() as u16 - 1)
        });
        let tag = *self.tags.entry(tag).or_insert_with(|| {
            trace.tags.push(tag);
            trace.tags.len() as u32 - 1
        });
        self.latest_us = time_us;
        trace.updates += u64::from(op == Op::Pub);
        trace.rows.push(Row { time_us: time_us - self.origin_us, tag, host, op });
        Ok(())
    }

    /// The trace.
    pub fn finish(self) -> Trace {
        let mut trace = self.trace;
        let first_seen = trace.hosts.clone();
        trace.hosts.sort_unstable();
        let rank = |host| HostId(trace.hosts.partition_point(|other| other < host) as u16);
        let ranks: Vec<_> = first_seen.iter().map(rank).collect();
        trace.rows.iter_mut().for_each(|row| row.host = ranks[row.host.index()]);
        trace.rows.shrink_to_fit();
        trace
    }
}
