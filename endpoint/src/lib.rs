//! One interface to a cluster, whether from inside it or through an agent.
//!
//! `gak pub`, `gak sub` and the C and Python bindings choose between a [`Node`] and a [`Client`]
//! at run time, and are written once against this. A Rust program uses either of those directly.

mod error;

use std::ops::RangeInclusive;
use std::time::Duration;

use gak::{Tag, TagSet};
use gak_agent::{Client, ClientHandle, ClientOptions};
use gak_node::{Config, Delivery, Node};

pub use error::{Error, ErrorKind};
pub use gak_node::Update;

#[derive(Clone)]
enum Either<N, C> {
    Node(N),
    Client(C),
}

/// The same expression for whichever of the two `$either` holds.
macro_rules! either {
    ($either:expr, $name:ident => $body:expr) => {
        match $either {
            Either::Node($name) => $body,
            Either::Client($name) => $body,
        }
    };
}

/// A connection to a cluster, and the receiving end of it. Dropping it flushes briefly and leaves.
pub struct Endpoint(Either<Node, Client>);

/// Subscribes and publishes, from any thread.
#[derive(Clone)]
pub struct Handle(Either<gak_node::Handle, ClientHandle>);

impl Endpoint {
    /// Joins a cluster as one of its hosts.
    pub fn join(config: &Config) -> Result<Self, Error> {
        Self::join_subscribed(config, &[])
    }

    /// Joins with subscriptions, which even a publisher that starts at the same moment learns.
    pub fn join_subscribed(config: &Config, tags: &[Tag]) -> Result<Self, Error> {
        let builder = tags.iter().fold(Node::builder(config), |node, &tag| node.subscribe(tag));
        Ok(Self(Either::Node(builder.join()?)))
    }

    /// Attaches to a cluster's agent.
    pub fn attach(options: &ClientOptions) -> Result<Self, Error> {
        Ok(Self(Either::Client(Client::connect(options)?)))
    }

    /// A handle, which fails with [`ErrorKind::Closed`] once this is gone.
    pub fn handle(&self) -> Handle {
        Handle(match &self.0 {
            Either::Node(node) => Either::Node(node.handle()),
            Either::Client(client) => Either::Client(client.handle()),
        })
    }

    /// The next update, if one comes within `timeout`. After [`ErrorKind::Lost`] it goes on.
    pub fn receive(&mut self, timeout: Duration) -> Result<Option<Update<'_>>, Error> {
        either!(&mut self.0, inner => {
            let next = if timeout.is_zero() { inner.try_recv() } else { inner.recv_timeout(timeout) };
            Ok(next?)
        })
    }
}

impl Handle {
    /// Adds tags to the subscriptions. Only an agent can refuse.
    pub fn subscribe(&self, tags: RangeInclusive<Tag>) -> Result<(), Error> {
        match &self.0 {
            Either::Node(node) => node.subscribe_range(tags),
            Either::Client(client) => client.subscribe_range(tags)?,
        }
        Ok(())
    }

    /// Takes tags out of the subscriptions.
    pub fn unsubscribe(&self, tags: RangeInclusive<Tag>) {
        either!(&self.0, inner => inner.unsubscribe_range(tags));
    }

    /// Applies a change of interest: all of it that is allowed, even if a part is refused.
    pub fn change(&self, joined: &TagSet, left: &TagSet) -> Result<(), Error> {
        let outcomes: Vec<_> = joined.ranges().map(|tags| self.subscribe(tags)).collect();
        left.ranges().for_each(|tags| self.unsubscribe(tags));
        outcomes.into_iter().collect()
    }

    /// Waits until every subscription so far is known to the publishers.
    pub fn wait_live(&self, timeout: Duration) -> Result<(), Error> {
        either!(&self.0, inner => Ok(inner.wait_live(timeout)?))
    }

    /// Publishes, waiting out back-pressure for a bounded time.
    pub fn publish(&self, tag: Tag, payload: &[u8], delivery: Delivery) -> Result<(), Error> {
        either!(&self.0, inner => match delivery {
            Delivery::Reliable => Ok(inner.publish_reliable(tag, payload).map(drop)?),
            Delivery::BestEffort => Ok(inner.publish(tag, payload)?),
        })
    }

    /// Publishes, or fails at once with [`ErrorKind::Backpressure`].
    pub fn try_publish(&self, tag: Tag, payload: &[u8], delivery: Delivery) -> Result<(), Error> {
        either!(&self.0, inner => Ok(inner.try_publish(tag, payload, delivery)?))
    }

    /// Waits until everything is sent, and reliable updates are acknowledged.
    pub fn flush(&self, timeout: Duration) -> Result<(), Error> {
        either!(&self.0, inner => Ok(inner.flush(timeout)?))
    }

    /// Whether no other host is known to subscribe to a tag. A client cannot tell, and says no.
    pub fn is_unwanted(&self, tag: Tag) -> bool {
        matches!(&self.0, Either::Node(node) if node.subscribers(tag).is_empty())
    }

    /// Reliable updates that subscribers were too far behind to get. A client is not told of these.
    pub fn withheld(&self) -> u64 {
        let Either::Node(node) = &self.0 else { return 0 };
        let drops = node.stats().drops;
        drops.iter().find(|(reason, _)| reason == "cut_loose").map_or(0, |(_, count)| *count)
    }

    /// Makes calls that are waiting, and later ones, fail with [`ErrorKind::Closed`].
    pub fn close(&self) {
        either!(&self.0, inner => inner.close());
    }
}
