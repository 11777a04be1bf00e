//! What a trace calls for: who is subscribed as each row comes up.

use foldhash::HashMap;
use gak::{HostId, HostSet};

use super::{Op, Row, Trace};

/// Each tag's subscribers, part of the way through a trace.
pub(crate) struct Subscribers(Vec<HostSet>);

impl Subscribers {
    pub(crate) fn new(trace: &Trace) -> Self {
        Self(vec![HostSet::new(); trace.tags.len()])
    }

    /// Takes the next row. False for one that repeats a subscription or ends one that is not there.
    pub(crate) fn apply(&mut self, row: &Row) -> bool {
        match row.op {
            Op::Sub => self.0[row.tag as usize].insert(row.host),
            Op::Unsub => self.0[row.tag as usize].remove(row.host),
            Op::Pub => true,
        }
    }

    /// The hosts that want the row's tag.
    pub(crate) fn all(&self, row: &Row) -> &HostSet {
        &self.0[row.tag as usize]
    }

    /// The hosts other than the row's own that want its tag.
    pub(crate) fn remote(&self, row: &Row) -> impl Iterator<Item = HostId> {
        self.all(row).iter().filter(|host| *host != row.host)
    }

    /// How many [`remote`](Self::remote) gives.
    pub(crate) fn remote_len(&self, row: &Row) -> usize {
        self.all(row).len() - usize::from(self.all(row).contains(row.host))
    }
}

/// A trace's updates in turn, each with the hosts that must get it.
pub(crate) struct Updates<'a> {
    rows: std::slice::Iter<'a, Row>,
    subscribers: Subscribers,
}

impl<'a> Updates<'a> {
    pub(crate) fn new(trace: &'a Trace) -> Self {
        Self { rows: trace.rows.iter(), subscribers: Subscribers::new(trace) }
    }

    pub(crate) fn next(&mut self) -> Option<(&'a Row, impl Iterator<Item = HostId>)> {
        let row = self.rows.find(|row| self.subscribers.apply(row) && row.op == Op::Pub)?;
        Some((row, self.subscribers.remote(row)))
    }
}

impl Trace {
    /// The rows of each bucket, from time zero to the last row. There is at least one bucket.
    pub(crate) fn buckets(&self, bucket_us: u64) -> impl Iterator<Item = &[Row]> {
        let mut rest = self.rows.as_slice();
        (1..=self.duration().as_micros() as u64 / bucket_us + 1).map(move |count| {
            let rows;
            (rows, rest) =
                rest.split_at(rest.partition_point(|row| row.time_us < count * bucket_us));
            rows
        })
    }

    /// The same trace with every subscription longer by `margin_us` at each end.
    ///
    /// As time cannot be negative, all of it also moves that much later.
    pub(crate) fn over_subscribing(&self, margin_us: u64) -> Self {
        let mut subscribers = Subscribers::new(self);
        let mut rows: Vec<_> =
            self.rows.iter().filter(|row| subscribers.apply(row)).copied().collect();
        for row in &mut rows {
            row.time_us += match row.op {
                Op::Sub => 0,
                Op::Pub => margin_us,
                Op::Unsub => 2 * margin_us,
            };
        }
        rows.retain(|row| row.time_us <= self.duration().as_micros() as u64 + margin_us);
        rows.sort_by_key(|row| row.time_us);
        // A subscription may now start before the last one on its tag has ended.
        let mut open = HashMap::<_, u32>::default();
        rows.retain(|row| {
            row.op == Op::Pub || {
                let count = open.entry((row.host, row.tag)).or_default();
                *count = if row.op == Op::Sub { *count + 1 } else { *count - 1 };
                *count == u32::from(row.op == Op::Sub)
            }
        });
        Self { rows, tags: self.tags.clone(), hosts: self.hosts.clone(), updates: self.updates }
    }
}
