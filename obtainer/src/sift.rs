//! The quick way into the inbox, for the records that fill most frames.
//!
//! Such a record needs only its tag checked, so wanted neighbours move in one copy, heads and all.

use gak::NodeId;
use gak_channels::record::{Records, Simple};

use crate::inbox::Inbox;
use crate::{Subscriptions, Traffic};

/// Where one sender's updates go.
pub(crate) struct Outlet<'a> {
    pub(crate) from: NodeId,
    pub(crate) subscriptions: &'a Subscriptions,
    pub(crate) inbox: &'a mut Inbox,
    pub(crate) traffic: &'a mut Traffic,
}

impl Outlet<'_> {
    /// Takes the records of one kind at the front of `records`, and returns how many there were.
    /// The inbox must have room, which one frame may then overrun.
    #[inline(always)]
    pub(crate) fn sift(&mut self, records: &mut Records<'_>, kind: Simple) -> u64 {
        let (mut rest, mut run) = (records.rest(), records.rest());
        let (mut count, mut false_hits, mut last_wanted) = (0, 0, None);
        while let Some((tag, _, after)) = kind.split(rest) {
            count += 1;
            if last_wanted == Some(tag) || self.subscriptions.contains(tag) {
                last_wanted = Some(tag);
            } else {
                self.inbox.push_run(self.from, kind, &run[..run.len() - rest.len()]);
                (run, false_hits) = (after, false_hits + 1);
            }
            rest = after;
        }
        self.inbox.push_run(self.from, kind, &run[..run.len() - rest.len()]);
        records.skip(kind, count, rest);
        self.traffic.receptions += count;
        self.traffic.false_hits += false_hits;
        self.traffic.deliveries += count - false_hits;
        count
    }
}
