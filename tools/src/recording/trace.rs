//! A recording as a trace, for `gak sim` and `gak compare`.

use std::collections::{BTreeSet, HashMap};
use std::io::{Read, Seek};
use std::ops::ControlFlow;

use gak_bench_cluster::{Event, Op, Trace};

use super::{Entry, Error, read};

/// The subscriptions that a recording opens with were live already, so they get this head start.
const LEAD_US: u64 = 100_000;

/// Who published and subscribed to what, and when. Hosts are numbered as they first appear.
///
/// A subscription may span more tags than any file could list, so the trace has rows only for
/// tags that were published. That changes no delivery.
pub fn to_trace(mut input: impl Read + Seek) -> Result<Trace, Error> {
    let mut published = BTreeSet::new();
    read(&mut input, |_, entry| {
        if let Entry::Update { tag, .. } = entry {
            published.insert(tag);
        }
        Ok(ControlFlow::Continue(()))
    })?;
    input.rewind()?;

    let (mut trace, mut numbers, mut started) = (Trace::builder(), HashMap::new(), false);
    read(input, |time, entry| {
        let opening = time.is_zero() && !started && matches!(entry, Entry::Interest { .. });
        started |= !opening;
        let time_us = time.as_micros() as u64 + if opening { 0 } else { LEAD_US };
        let mut push = |host, op, tag| {
            let next = numbers.len() as u64;
            let host = *numbers.entry(host).or_insert(next);
            trace.push(Event { time_us, host, op, tag })
        };
        match entry {
            Entry::Update { host, tag, .. } => push(host, Op::Pub, tag)?,
            Entry::Interest { host, joined, left } => {
                for (op, tags) in [(Op::Unsub, left), (Op::Sub, joined)] {
                    let mut used = tags.ranges().flat_map(|range| published.range(range));
                    used.try_for_each(|&tag| push(host, op, tag))?;
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(trace.finish())
}
