//! Datagrams that have arrived, and wait for the receiving thread.

use gak_channels::Received;

/// Any thread may find a completion, so messages are copied here and their buffers posted again.
#[derive(Default)]
pub(super) struct Queue {
    bytes: Vec<u8>,
    /// The length and segment of each arrival.
    shapes: Vec<(usize, usize)>,
}

impl Queue {
    const MAX_BYTES: usize = 8 << 20;
    const MAX_ARRIVALS: usize = 1 << 16;

    /// Returns false if the queue is full.
    pub(super) fn push(&mut self, received: Received<'_>) -> bool {
        let room = self.bytes.len() < Self::MAX_BYTES && self.shapes.len() < Self::MAX_ARRIVALS;
        if room {
            self.bytes.extend_from_slice(received.bytes);
            self.shapes.push((received.bytes.len(), received.segment));
        }
        room
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shapes.is_empty()
    }

    /// Empties the queue into `sink`, and returns the number of calls.
    pub(super) fn drain(&mut self, sink: &mut dyn FnMut(Received<'_>)) -> usize {
        let (calls, mut rest) = (self.shapes.len(), &self.bytes[..]);
        for (len, segment) in self.shapes.drain(..) {
            let bytes;
            (bytes, rest) = rest.split_at(len);
            sink(Received { bytes, segment });
        }
        self.bytes.clear();
        calls
    }
}
