//! Follows chosen flows on the simulated wire, for the report's playback.

use foldhash::HashMap;
use gak::{ChannelId, NodeId, Tag};
use gak_channels::frame::{ClusterId, Header, Kind, Lane, ShortId};
use gak_channels::record::Records;

use super::cluster::node_id;

/// What became of one host's updates on one tag, in one second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Seen {
    pub(crate) updates: u32,
    pub(crate) receptions: u32,
    pub(crate) deliveries: u32,
    /// The last channel that carried one.
    pub(crate) channel: Option<ChannelId>,
}

/// For each second of a trace, the flows to follow.
#[derive(Clone, Debug, Default)]
pub(crate) struct Watch {
    seconds: Vec<HashMap<(NodeId, Tag), Seen>>,
    now: usize,
}

impl Watch {
    pub(crate) fn new(seconds: usize) -> Self {
        Self { seconds: vec![HashMap::default(); seconds], now: 0 }
    }

    /// `host` is a place in the trace.
    pub(crate) fn follow(&mut self, second: usize, host: usize, tag: Tag) {
        self.seconds[second].insert((node_id(host), tag), Seen::default());
    }

    pub(crate) fn seen(&self, second: usize, host: usize, tag: Tag) -> Seen {
        let key = (node_id(host), tag);
        self.seconds.get(second).and_then(|flows| flows.get(&key)).copied().unwrap_or_default()
    }

    pub(super) fn published(&mut self, time_us: u64, from: NodeId, tag: Tag) {
        self.now = (time_us / 1_000_000) as usize;
        self.note(from, tag, |seen| seen.updates += 1);
    }

    pub(super) fn received(&mut self, cluster: ClusterId, datagram: &[u8]) {
        let Ok((header @ Header { kind: Kind::Data, .. }, body)) = Header::read(datagram, cluster)
        else {
            return;
        };
        let mut records = Records::new(body, ShortId::ANYONE);
        while let Ok(Some((record, _))) = records.read() {
            self.note(header.sender, record.tag, |seen| {
                seen.receptions += u32::from(record.is_last());
                if let Lane::Channel(channel) = header.lane {
                    seen.channel = Some(channel);
                }
            });
        }
    }

    pub(super) fn delivered(&mut self, from: NodeId, tag: Tag) {
        self.note(from, tag, |seen| seen.deliveries += 1);
    }

    fn note(&mut self, from: NodeId, tag: Tag, change: impl FnOnce(&mut Seen)) {
        if let Some(seen) = self.seconds.get_mut(self.now).and_then(|s| s.get_mut(&(from, tag))) {
            change(seen);
        }
    }
}
