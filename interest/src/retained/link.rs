//! What a store needs of its node, and the tags by which stores find each other.

use std::ops::RangeInclusive;
use std::task::{Context, Waker};

use gak::{NodeId, Tag};
use gak_node::{Error, Handle};

use crate::Class;

/// Every store subscribes to this, so its subscribers are the stores. Nothing is sent on it.
pub(super) const STORES: Tag = Tag(0xF000 << 48);
/// The tags that stores keep for themselves.
pub(super) const RESERVED: RangeInclusive<Tag> = STORES..=Tag((0xF003 << 48) - 1);

/// The tag that only `host` subscribes to. The low 32 bits of a cluster's ids differ.
pub(super) fn inbox(host: NodeId) -> Tag {
    Class::new(0xF001).tag(host.0)
}

/// The tag whose subscribers are the active members of `tag`. Two tags that share one cost only a
/// needless question.
pub(super) fn managers(tag: Tag) -> Tag {
    let class = (tag.0 / Class::CELLS).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    Class::new(0xF002).tag(tag.0.wrapping_add(class >> 20))
}

/// Says, without waiting, whether the subscriptions made before it are live. A yes uses it up.
pub(super) type Ticket = Box<dyn FnMut() -> bool + Send>;

/// A node; in tests, a network that delays and reorders.
pub(super) trait Link: Send {
    fn id(&self) -> NodeId;
    fn subscribe(&self, tags: RangeInclusive<Tag>);
    fn unsubscribe(&self, tags: RangeInclusive<Tag>);
    fn ticket(&self) -> Ticket;
    fn publish(&self, tag: Tag, payload: &[u8], reliable: bool) -> Result<(), Error>;
    /// Other hosts only.
    fn subscribers(&self, tag: Tag) -> Vec<NodeId>;
    fn oldest_first(&self) -> Vec<NodeId>;
}

impl Link for Handle {
    fn id(&self) -> NodeId {
        Handle::id(self)
    }

    fn subscribe(&self, tags: RangeInclusive<Tag>) {
        self.subscribe_range(tags);
    }

    fn unsubscribe(&self, tags: RangeInclusive<Tag>) {
        self.unsubscribe_range(tags);
    }

    fn ticket(&self) -> Ticket {
        let node = self.clone();
        let mut live = Box::pin(async move { node.live().await });
        let mut poll =
            move || live.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
        // The first poll is what marks the subscriptions to wait for.
        let already = poll();
        Box::new(move || already || poll())
    }

    fn publish(&self, tag: Tag, payload: &[u8], reliable: bool) -> Result<(), Error> {
        if reliable {
            self.publish_reliable(tag, payload)
        } else {
            Handle::publish(self, tag, payload)
        }
    }

    fn subscribers(&self, tag: Tag) -> Vec<NodeId> {
        Handle::subscribers(self, tag)
    }

    fn oldest_first(&self) -> Vec<NodeId> {
        self.hosts().into_iter().map(|host| host.id).collect()
    }
}
