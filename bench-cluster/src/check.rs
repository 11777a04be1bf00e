//! Holds what a host receives against what the trace calls for. It knows nothing of the protocol.

use std::collections::BTreeMap;

use gak::{NodeId, Tag};

use crate::InputError;
use crate::error::in_range;

/// The size of an update unless a flag says otherwise: that of a DIS Entity State PDU.
pub(crate) const UPDATE_BYTES: usize = 144;
/// An update's number, and the time at which it was published.
const HEADER_BYTES: usize = 12;
const MAX_UPDATE_BYTES: usize = 1 << 20;
/// A prime, so that neighbouring updates and shifted bytes never look alike.
const PATTERNS: usize = 251;
/// A copy counts as a duplicate within this many updates of the first, and as unexpected after.
const REMEMBERED: usize = 1 << 16;

/// Makes and reads payloads that say which update they are.
#[derive(Clone)]
pub(crate) struct Payloads {
    pattern: Vec<u8>,
    buffer: Vec<u8>,
}

impl Payloads {
    pub(crate) fn new(bytes: usize) -> Result<Self, InputError> {
        let sizes = HEADER_BYTES as f64..=MAX_UPDATE_BYTES as f64;
        in_range("an update's size in bytes", bytes as f64, sizes)?;
        let pattern = (0..bytes + PATTERNS).map(|n| (n % PATTERNS) as u8).collect();
        Ok(Self { pattern, buffer: vec![0; bytes] })
    }

    pub(crate) fn make(&mut self, number: u32, now_ns: u64) -> &[u8] {
        let (header, body) = self.buffer.split_at_mut(HEADER_BYTES);
        header[..4].copy_from_slice(&number.to_le_bytes());
        header[4..].copy_from_slice(&now_ns.to_le_bytes());
        body.copy_from_slice(&self.pattern[number as usize % PATTERNS..][..body.len()]);
        &self.buffer
    }

    /// The update's number and time, unless a byte of the rest is wrong.
    pub(crate) fn read(&self, payload: &[u8]) -> Option<(u32, u64)> {
        let (number, rest) = payload.split_first_chunk()?;
        let (time_ns, body) = rest.split_first_chunk()?;
        let number = u32::from_le_bytes(*number);
        let pattern = &self.pattern[number as usize % PATTERNS..];
        let intact = *body == pattern[..self.buffer.len() - HEADER_BYTES];
        intact.then_some((number, u64::from_le_bytes(*time_ns)))
    }
}

/// What one delivery was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// The trace calls for it.
    Due,
    /// The host already had it.
    Duplicate,
    /// The host did not want the tag when the update was published.
    Unexpected,
    /// Its bytes, its tag or its sender are not what was published.
    Corrupt,
}

/// The deliveries that one host is still owed.
pub(crate) struct Checker {
    owed: BTreeMap<u32, (Tag, NodeId)>,
    /// Recent deliveries, each in the slot of its number.
    seen: Vec<u32>,
}

impl Checker {
    pub(crate) fn new() -> Self {
        Self { owed: BTreeMap::new(), seen: vec![0; REMEMBERED] }
    }

    pub(crate) fn expect(&mut self, number: u32, tag: Tag, from: NodeId) {
        self.owed.insert(number, (tag, from));
    }

    pub(crate) fn judge(&mut self, number: u32, tag: Tag, from: NodeId) -> Verdict {
        // Zero marks an empty slot.
        let mark = number.wrapping_add(1);
        let before = std::mem::replace(&mut self.seen[number as usize % REMEMBERED], mark);
        match self.owed.remove(&number) {
            Some(published) if published == (tag, from) => Verdict::Due,
            Some(published) => {
                self.owed.insert(number, published);
                Verdict::Corrupt
            }
            None if before == mark => Verdict::Duplicate,
            None => Verdict::Unexpected,
        }
    }

    /// The numbers of the updates from `first` on that have not come, ascending.
    pub(crate) fn owed(&self, first: u32) -> impl Iterator<Item = u32> {
        self.owed.range(first..).map(|(number, _)| *number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_wrong_delivery_is_told_apart() {
        let (mut checker, tag, from) = (Checker::new(), Tag(7), NodeId(1));
        (0..3).for_each(|number| checker.expect(number, tag, from));
        assert_eq!(checker.judge(0, tag, from), Verdict::Due);
        assert_eq!(checker.judge(0, tag, from), Verdict::Duplicate);
        assert_eq!(checker.judge(9, tag, from), Verdict::Unexpected);
        assert_eq!(checker.judge(1, Tag(8), from), Verdict::Corrupt);
        assert_eq!(checker.judge(2, tag, NodeId(2)), Verdict::Corrupt);
        assert_eq!(checker.owed(0).collect::<Vec<_>>(), [1, 2]);
    }

    #[test]
    fn a_payload_that_is_cut_short_or_altered_is_not_read() {
        let mut payloads = Payloads::new(UPDATE_BYTES).unwrap();
        let mut payload = payloads.make(300, 5).to_vec();
        assert_eq!(payloads.read(&payload), Some((300, 5)));
        assert!((0..UPDATE_BYTES).all(|len| payloads.read(&payload[..len]).is_none()));
        payload[100] ^= 1;
        assert_eq!(payloads.read(&payload), None);
    }

    #[test]
    fn a_damaged_payload_is_refused_or_read_as_it_stands() {
        let (mut payloads, mut random) = (Payloads::new(40).unwrap(), fastrand::Rng::with_seed(1));
        for _ in 0..2000 {
            let mut payload = payloads.make(random.u32(..), random.u64(..)).to_vec();
            payload[random.usize(..40)] = random.u8(..);
            payload.truncate(random.usize(..80));
            crate::fuzz(&payload);
        }
    }
}
