//! A sample of where entities were, for the playback, and of what became of their updates.

use std::collections::BTreeSet;

use foldhash::HashMap;
use gak::Tag;
use serde::Serialize;

use crate::sim::{Seen, Watch};
use crate::{Entity, Op, Role, Trace};

/// These two keep a report to a few megabytes.
const MAX_FRAMES: usize = 60;
const MAX_MARKERS: usize = 2500;

/// Frames at even intervals through a workload.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Scene {
    frames: Vec<Frame>,
    /// Whether positions are hundredths of a cell, and not metres.
    cells: bool,
    #[serde(skip)]
    seconds: usize,
    /// Frames are two to this power seconds apart.
    #[serde(skip)]
    halvings: u32,
}

#[derive(Clone, Debug, Default, Serialize)]
struct Frame {
    second: usize,
    /// Each marker's x, y, role and place in `flows`.
    markers: Vec<[i64; 4]>,
    /// The host of each flow.
    hosts: Vec<u64>,
    #[serde(skip)]
    tags: Vec<Tag>,
}

/// For each frame and each of its flows: the channel or -1, then updates, deliveries and false hits.
pub(crate) type Overlay = Vec<Vec<[i64; 4]>>;

impl Scene {
    /// Adds the next second, of a workload with `count` entities in all.
    pub(crate) fn add_entities(
        &mut self,
        present: &[Entity],
        count: u32,
        tag: impl Fn(&Entity) -> Tag,
    ) {
        let stride = count.div_ceil(MAX_MARKERS as u32).max(1);
        let shown = present.iter().filter(|entity| entity.id % stride == 0);
        self.add(shown.map(|e| ([e.x as i64, e.y as i64], e.role, e.host.into(), tag(e))));
    }

    /// Adds a whole trace, with a marker for each host that publishes in each cell.
    pub(crate) fn add_cells(&mut self, trace: &Trace, row_length: u64) {
        self.cells = true;
        for rows in trace.buckets(1_000_000) {
            let updates = rows.iter().filter(|row| row.op == Op::Pub);
            let flows: BTreeSet<_> = updates.map(|row| (trace.tag(row), row.host)).collect();
            let stride = flows.len().div_ceil(MAX_MARKERS).max(1);
            self.add(flows.into_iter().step_by(stride).map(|(tag, host)| {
                let cell = [tag.0 % row_length.max(1), tag.0 / row_length.max(1)];
                // Each host keeps to its own spot in a cell, so that markers do not hide each other.
                let spot = [host.0 % 80 * 37 % 80, host.0 % 79 * 53 % 79].map(i64::from);
                let at = [0, 1]
                    .map(|axis| (cell[axis] as i64).wrapping_mul(100).wrapping_add(spot[axis]));
                (at, Role::Track, trace.hosts()[host.index()], tag)
            }));
        }
    }

    fn add(&mut self, markers: impl Iterator<Item = ([i64; 2], Role, u64, Tag)>) {
        let second = self.seconds;
        self.seconds += 1;
        if second.trailing_zeros() < self.halvings {
            return;
        }
        let (mut frame, mut flows) = (Frame { second, ..Frame::default() }, HashMap::default());
        for ([x, y], role, host, tag) in markers {
            let flow = *flows.entry((host, tag)).or_insert_with(|| {
                frame.hosts.push(host);
                frame.tags.push(tag);
                frame.tags.len() - 1
            });
            frame.markers.push([x, y, role as i64, flow as i64]);
        }
        self.frames.push(frame);
        if self.frames.len() > MAX_FRAMES {
            self.halvings += 1;
            self.frames.retain(|frame| frame.second.trailing_zeros() >= self.halvings);
        }
    }

    /// The flows to follow in a simulation of `trace`.
    pub(crate) fn watch(&self, trace: &Trace) -> Watch {
        let mut watch = Watch::new(self.seconds);
        for frame in &self.frames {
            frame.flows(trace).for_each(|(host, tag)| watch.follow(frame.second, host, tag));
        }
        watch
    }

    pub(crate) fn overlay(&self, trace: &Trace, watch: &Watch) -> Overlay {
        let fate = |Seen { updates, receptions, deliveries, channel }| {
            let false_hits = receptions.saturating_sub(deliveries);
            [
                channel.map_or(-1, |c| c.0.into()),
                updates.into(),
                deliveries.into(),
                false_hits.into(),
            ]
        };
        let frames = self.frames.iter().map(|frame| {
            frame
                .flows(trace)
                .map(|(host, tag)| fate(watch.seen(frame.second, host, tag)))
                .collect()
        });
        frames.collect()
    }
}

impl Frame {
    /// Each flow's host, by its place in the trace, and its tag.
    fn flows(&self, trace: &Trace) -> impl Iterator<Item = (usize, Tag)> {
        let place = |number| trace.hosts().partition_point(|host| host < number);
        self.hosts.iter().map(place).zip(self.tags.iter().copied())
    }
}
