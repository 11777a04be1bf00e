//! State for late joiners: the last update of each entity, with no keep-alives.
//!
//! A [`Store`] keeps a replica of every entity on the tags that it watches. The host that last put
//! an entity is its manager, and an *active* member of that tag; hosts that only watch are
//! *passive*. A store that starts to watch a tag asks its active members, and its oldest member,
//! by reliable unicast. Each answers for the entities that it manages, and for those whose manager
//! was not asked. If one is silent, the oldest replicas are asked in its place.

mod fetch;
mod link;
mod manage;
mod message;
mod record;
mod store;
mod table;
#[cfg(test)]
mod tests;

use gak::{NodeId, Tag, TagSet};
use gak_node::Loss;

pub use manage::Put;
pub use record::{Change, Fields, Header};
pub use store::Store;
pub use table::Entity;

/// What a [`Store`] has learnt. Its own puts and deletes raise none.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// An entity's state, live or fetched. It is newer than any that the store had.
    Updated(Entity),
    /// An entity is no longer on a watched tag.
    Removed {
        /// The entity.
        entity: u64,
        /// Where it was.
        tag: Tag,
        /// Why it is gone.
        cause: Removal,
    },
    /// The state of these newly watched tags has arrived, from every member that answers.
    Fetched(TagSet),
    /// This host now manages the entity: it was handed over, or was static and lost its manager.
    Adopted(u64),
    /// From [`Store::poll`]: an update that is not a record.
    Other {
        /// Its tag.
        tag: Tag,
        /// Its publisher.
        from: NodeId,
        /// Its bytes.
        payload: Vec<u8>,
    },
    /// From [`Store::poll`]: the node lost reliable updates. The store is fetching its state again.
    Lost(Loss),
}

/// Why an entity was removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Removal {
    /// It has gone from its tag, and is not known to be on another that is watched.
    Left,
    /// Its manager deleted it.
    Deleted,
    /// Its tag is no longer watched.
    Unwatched,
    /// Its manager has left the cluster, and it was not static.
    ManagerGone,
}

#[cfg(fuzzing)]
pub(crate) fn fuzz(bytes: &[u8]) {
    if let Some(message) = message::Message::parse(bytes) {
        assert!(message::Message::parse(&message.to_bytes()).is_some());
    }
}
