//! A gak node as one end of a probe.

use std::time::Duration;

use anyhow::{Context, Result};
use gak::Tag;
use gak_node::{Config, Delivery, Error, Node};
use gak_probe::{End, Link, Message, Role, Wait};
use serde::{Deserialize, Serialize};

/// Updates in one batch, as a simulator might publish in one frame.
const BATCH: usize = 2048;

/// What the two nodes send, and how.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Traffic {
    /// Reliably, rather than best effort.
    pub reliable: bool,
    /// Over this many tags, drawn from all 64 bits and used in random order.
    pub tags: u32,
    /// Through `batch`, rather than a call of `publish` for each update.
    pub batched: bool,
}

impl Default for Traffic {
    fn default() -> Self {
        Self { reliable: false, tags: 1, batched: true }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Options {
    /// A [`Config`], in TOML.
    pub(super) config: String,
    #[serde(flatten)]
    pub(super) traffic: Traffic,
}

pub(super) struct NodeLink {
    node: Node,
    traffic: Traffic,
    tags: Rota,
}

/// Tags, to be used in turn.
struct Rota {
    tags: Vec<Tag>,
    next: usize,
}

impl Rota {
    /// Publishes each message on the next tag, and returns how many met no back-pressure.
    #[inline]
    fn deal(
        &mut self,
        messages: &[Message],
        mut publish: impl FnMut(Tag, &[u8]) -> Result<(), Error>,
    ) -> Result<usize> {
        let (tags, mut next, mut sent) = (self.tags.as_slice(), self.next, 0);
        for message in messages {
            match publish(tags[next], message) {
                Ok(()) => sent += 1,
                Err(Error::Backpressure) => break,
                Err(error) => return Err(error.into()),
            }
            next = if next + 1 == tags.len() { 0 } else { next + 1 };
        }
        self.next = next;
        Ok(sent)
    }
}

/// The tags that an end subscribes to, in the order of subscription.
fn tags_of(role: Role, traffic: Traffic) -> Vec<Tag> {
    let (seed, count) = if role == Role::Far { (1, traffic.tags.max(1)) } else { (2, 1) };
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..count).map(|_| Tag(rng.u64(..))).collect()
}

impl NodeLink {
    pub(super) fn open(end: &End<Options>) -> Result<Self> {
        let mut config = Config::from_toml(&end.options.config)?;
        config.wait = match end.wait {
            Wait::Spin => gak_node::Wait::Spin,
            Wait::Block => gak_node::Wait::Block,
        };
        if end.role == Role::Near {
            super::free_ports(&mut config);
        }
        let traffic = end.options.traffic;
        let node = Node::join(&config)?;
        let (mine, mut tags) =
            end.role.orient(tags_of(Role::Near, traffic), tags_of(Role::Far, traffic));
        mine.into_iter().for_each(|tag| node.subscribe(tag));
        node.wait_live(Duration::from_secs(20)).context("cannot subscribe")?;
        fastrand::Rng::with_seed(3).shuffle(&mut tags);
        Ok(Self { node, traffic, tags: Rota { tags, next: 0 } })
    }
}

impl Link for NodeLink {
    fn burst(&self) -> usize {
        if self.traffic.batched { BATCH } else { 64 }
    }

    fn send(&mut self, messages: &[Message]) -> Result<usize> {
        let Traffic { reliable, batched, .. } = self.traffic;
        let delivery = if reliable { Delivery::Reliable } else { Delivery::BestEffort };
        let Self { node, tags, .. } = self;
        if !batched || messages.len() == 1 {
            return tags.deal(messages, |tag, message| node.try_publish(tag, message, delivery));
        }
        let mut batch = node.batch();
        match delivery {
            Delivery::BestEffort => tags.deal(messages, |tag, m| batch.publish(tag, m)),
            Delivery::Reliable => tags.deal(messages, |tag, m| batch.publish_reliable(tag, m)),
        }
    }

    fn receive(&mut self, limit: usize, mut each: impl FnMut(&[u8])) -> Result<()> {
        for taken in 0..limit {
            let received = if taken == 0 {
                self.node.recv_timeout(Wait::PATIENCE)
            } else {
                self.node.try_recv()
            };
            match received {
                Ok(Some(update)) => each(update.payload),
                // The probe counts losses for itself.
                Ok(None) | Err(Error::Lost(_)) => break,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// The far end joins first, so it is the planner.
    fn counters(&self) -> Vec<(&'static str, f64)> {
        let totals = self.node.totals();
        vec![("replans", totals.replans as f64), ("planning_ms", totals.planning_ns as f64 / 1e6)]
    }
}
