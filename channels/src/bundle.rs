//! Packs records into frames, and frames into runs that one offloaded send can carry.

use crate::frame::Header;
use crate::{Destination, Transmit};

/// Closed runs that are worth sending even if none is full.
const RIPE_RUNS: usize = 16;

/// Frames of one length, bar the last.
#[derive(Clone, Copy, Debug, Default)]
struct Run {
    len: usize,
    segment: usize,
}

/// The data frames waiting for one lane. Its buffer is reused, so steady traffic allocates nothing.
#[derive(Debug)]
pub struct Bundle {
    /// The next frame's header.
    header: Header,
    max_datagram: usize,
    /// The closed runs, the open run and the open frame, in that order.
    bytes: Vec<u8>,
    closed: Vec<Run>,
    open: Run,
    /// The length of `bytes` at which the open frame is full, or zero if there is none.
    frame_limit: usize,
    ripe: bool,
}

impl Bundle {
    /// An empty bundle whose first frame will have this header.
    pub fn new(header: Header, max_datagram: usize) -> Self {
        let (bytes, closed, open) = (Vec::new(), Vec::new(), Run::default());
        Self { header, max_datagram, bytes, closed, open, frame_limit: 0, ripe: false }
    }

    /// The sequence number of the next frame to be opened.
    #[inline]
    pub fn next_sequence(&self) -> u64 {
        self.header.sequence
    }

    /// The bytes waiting.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Whether nothing is waiting.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Whether waiting longer would save no system call.
    #[inline]
    pub fn is_ripe(&self) -> bool {
        self.ripe
    }

    /// How many more bytes fit the open frame.
    #[inline]
    pub fn room(&self) -> usize {
        self.frame_limit.saturating_sub(self.bytes.len())
    }

    /// The buffer to append a record of `len` bytes to. It must fit an empty frame.
    #[inline(always)]
    pub fn reserve(&mut self, len: usize) -> &mut Vec<u8> {
        self.room_for(len).1
    }

    /// As [`reserve`](Self::reserve), with how many bytes may be appended in all.
    #[inline(always)]
    pub fn room_for(&mut self, len: usize) -> (usize, &mut Vec<u8>) {
        if len > self.room() {
            self.next_frame();
        }
        (self.room(), &mut self.bytes)
    }

    /// Makes everything that is waiting ready to send.
    #[inline]
    pub fn close(&mut self) {
        self.close_frame(false);
        self.close_run();
    }

    /// What is ready to send.
    #[inline]
    pub fn transmits<'a>(&'a self, to: Destination<'a>) -> impl Iterator<Item = Transmit<'a>> {
        let mut rest = self.bytes.as_slice();
        self.closed.iter().map(move |run| {
            let bytes;
            (bytes, rest) = rest.split_at(run.len);
            Transmit { to, bytes, segment: run.segment }
        })
    }

    /// Forgets up to `sent` of the first [`transmits`](Self::transmits), and returns how many.
    pub fn consume(&mut self, sent: usize) -> usize {
        let sent = sent.min(self.closed.len());
        let len = self.closed.drain(..sent).map(|run| run.len).sum();
        self.bytes.drain(..len);
        self.frame_limit = self.frame_limit.saturating_sub(len);
        self.ripe = false;
        if self.bytes.capacity() > 16 * Transmit::MAX_BYTES && self.is_empty() {
            self.bytes = Vec::new(); // A large update has passed through.
        }
        sent
    }

    #[inline]
    fn next_frame(&mut self) {
        self.close_frame(true);
        self.frame_limit = self.bytes.len() + self.max_datagram;
        self.header.write(&mut self.bytes);
        self.header.sequence += 1;
    }

    #[inline(always)]
    fn close_frame(&mut self, more_follow: bool) {
        let Some(start) = std::mem::take(&mut self.frame_limit).checked_sub(self.max_datagram)
        else {
            return;
        };
        Header::finish(&mut self.bytes[start..]);
        let mut len = self.bytes.len() - start;
        if len > self.open.segment {
            self.close_run();
            self.open.segment = len;
        }
        let segment = self.open.segment;
        // A little padding keeps the run going, and costs less than another trip down the stack.
        if more_follow && segment - len <= segment / 8 {
            self.bytes.resize(start + segment, 0);
            len = segment;
        }
        self.open.len += len;
        let most = Transmit::MAX_BYTES.min(Transmit::MAX_SEGMENTS * segment);
        let full = self.open.len + segment > most;
        if full || len < segment {
            self.close_run();
        }
        self.ripe |= full || self.closed.len() >= RIPE_RUNS;
    }

    #[inline(always)]
    fn close_run(&mut self) {
        if self.open.len > 0 {
            self.closed.push(std::mem::take(&mut self.open));
        }
    }
}

#[cfg(test)]
mod tests {
    use gak::{ChannelId, NodeId, Tag};

    use super::*;
    use crate::frame::{ClusterId, Kind, Lane, ShortId};
    use crate::record::{Record, Records, Stamp};

    const TO: Destination = Destination::Channel(ChannelId(0));

    /// Bundles payloads of these lengths, checks that all come back, and counts the transmits.
    fn transmits_for(lens: impl Iterator<Item = usize> + Clone) -> usize {
        let (cluster, lane) = (ClusterId::named("test"), Lane::Channel(ChannelId(0)));
        let header = Header { kind: Kind::Data, cluster, sender: NodeId(1), lane, sequence: 0 };
        let mut bundle = Bundle::new(header, 1472);
        let (mut read, mut frames, mut transmits) = (Vec::new(), 0, 0);
        let mut send = |bundle: &mut Bundle| {
            for transmit in bundle.transmits(TO) {
                assert!(transmit.bytes.len() <= Transmit::MAX_BYTES && transmit.segment <= 1472);
                assert!(transmit.datagrams().len() <= Transmit::MAX_SEGMENTS);
                for datagram in transmit.datagrams() {
                    let (header, body) = Header::read(datagram, cluster).unwrap();
                    assert_eq!(header.sequence, frames);
                    frames += 1;
                    let mut records = Records::new(body, ShortId(2));
                    while let Some((record, _)) = records.read().unwrap() {
                        read.push(record.payload.len());
                    }
                }
            }
            transmits += bundle.consume(usize::MAX);
        };
        for len in lens.clone() {
            let record = Record { tag: Tag(1), fragment: None, payload: &vec![7; len] };
            record.write(Stamp::None, bundle.reserve(record.wire_len(Stamp::None)));
            if bundle.is_ripe() {
                send(&mut bundle);
            }
        }
        bundle.close();
        send(&mut bundle);
        assert!(bundle.is_empty());
        assert_eq!(read, lens.collect::<Vec<_>>());
        transmits
    }

    #[test]
    fn equal_updates_fill_whole_runs() {
        let per_run = 9 * (Transmit::MAX_BYTES / (Header::LEN + 9 * 155));
        assert_eq!(transmits_for(std::iter::repeat_n(144, 10 * per_run)), 10);
    }

    #[test]
    fn small_updates_of_mixed_sizes_still_share_runs() {
        let transmits = transmits_for((0..10_000).map(|n| n * 7919 % 150));
        assert!(transmits < 100, "{transmits} transmits for about 620 frames");
    }

    #[test]
    fn updates_of_every_size_survive_bundling() {
        assert!(transmits_for((0..5_000).map(|n| n * 7919 % 1433)) > 0);
    }
}
