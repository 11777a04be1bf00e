//! Between a file and a running cluster.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use gak::{NodeId, TagSet};
use gak_node::{Handle, Node};

use super::writer::Writer;
use super::{Entry, Error, read};

/// How closely changes of interest are timed.
const INTEREST_PERIOD: Duration = Duration::from_millis(5);
/// The most that a killed recorder loses.
const FLUSH_PERIOD: Duration = Duration::from_millis(100);
/// How soon a request to stop is noticed.
const STOP_PERIOD: Duration = Duration::from_millis(50);

/// What a recorder saw.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recorded {
    /// Updates in the file.
    pub updates: u64,
    /// Times that reliable updates were lost on their way to the recorder.
    pub gaps: u64,
    /// What the recorder's node dropped or never got, by reason. It is filled in at the end.
    pub drops: Vec<(String, u64)>,
}

/// Writes what a node receives, and what the other hosts subscribe to.
pub struct Recorder<W: Write> {
    writer: Writer<W>,
    /// The wall clock is read once, so that a step in it does not disturb the recording.
    origin: (Instant, u64),
    interests: BTreeMap<NodeId, Arc<TagSet>>,
}

impl<W: Write> Recorder<W> {
    /// Starts a recording of the cluster with this name.
    pub fn new(out: W, cluster: &str) -> Result<Self, Error> {
        let unix_ns = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        let writer = Writer::new(out, cluster)?;
        Ok(Self { writer, origin: (Instant::now(), unix_ns), interests: BTreeMap::new() })
    }

    /// Records what `node` subscribes to until `enough` says so, given what is recorded so far.
    pub fn run(
        mut self,
        node: &mut Node,
        mut enough: impl FnMut(&Recorded) -> bool,
    ) -> Result<Recorded, Error> {
        let (handle, mut recorded) = (node.handle(), Recorded::default());
        let (mut next_look, mut next_flush) = (Instant::now(), Instant::now());
        while !enough(&recorded) {
            let received = node.recv_timeout(INTEREST_PERIOD);
            let now = Instant::now();
            let time_ns = self.origin.1 + (now - self.origin.0).as_nanos() as u64;
            if now >= next_look {
                self.note_interests(&handle, time_ns)?;
                next_look = now + INTEREST_PERIOD;
            }
            match received {
                Ok(Some(update)) => {
                    let gak_node::Update { from: host, tag, reliable, payload, .. } = update;
                    self.writer.write(time_ns, &Entry::Update { host, tag, reliable, payload })?;
                    recorded.updates += 1;
                }
                Ok(None) => {}
                Err(gak_node::Error::Lost(_)) => recorded.gaps += 1,
                Err(error) => return Err(error.into()),
            }
            if now >= next_flush {
                self.writer.flush()?;
                next_flush = now + FLUSH_PERIOD;
            }
        }
        self.writer.finish()?;
        recorded.drops =
            crate::traffic_drops(&node.stats()).map(|(why, n)| (why.into(), n)).collect();
        Ok(recorded)
    }

    fn note_interests(&mut self, handle: &Handle, time_ns: u64) -> Result<(), Error> {
        let mut before =
            std::mem::replace(&mut self.interests, handle.interests().into_iter().collect());
        let present = self
            .interests
            .iter()
            .map(|(&host, now)| (host, before.remove(&host).unwrap_or_default(), Arc::clone(now)));
        let mut changes: Vec<_> = present.collect();
        changes.extend(before.into_iter().map(|(host, was)| (host, was, Arc::default())));
        for (host, was, now) in changes.into_iter().filter(|(_, was, now)| was != now) {
            let (mut joined, mut left) = (TagSet::clone(&now), TagSet::clone(&was));
            joined.subtract(&was);
            left.subtract(&now);
            self.writer.write(time_ns, &Entry::Interest { host, joined, left })?;
        }
        Ok(())
    }
}

/// Publishes a recording's updates on `tags` through `node`, each as reliably as it first went,
/// and returns how many. They keep their spacing, divided by `speed`, until `stop` is set.
pub fn play(
    input: impl Read,
    node: &Handle,
    tags: &TagSet,
    speed: f64,
    stop: &AtomicBool,
) -> Result<u64, Error> {
    let (mut played, mut origin) = (0, None);
    read(input, |time, entry| {
        let Entry::Update { tag, reliable, payload, .. } = entry else {
            return Ok(ControlFlow::Continue(()));
        };
        if !tags.contains(tag) {
            return Ok(ControlFlow::Continue(()));
        }
        // The silence before the first update is not worth playing.
        let (start, first) = *origin.get_or_insert_with(|| (Instant::now(), time));
        let due = Duration::try_from_secs_f64((time - first).as_secs_f64() / speed);
        loop {
            if stop.load(Ordering::Relaxed) {
                return Ok(ControlFlow::Break(()));
            }
            match due.clone().unwrap_or(Duration::MAX).saturating_sub(start.elapsed()) {
                Duration::ZERO => break,
                early => thread::sleep(early.min(STOP_PERIOD)),
            }
        }
        if reliable { node.publish_reliable(tag, payload) } else { node.publish(tag, payload) }?;
        played += 1;
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(played)
}
