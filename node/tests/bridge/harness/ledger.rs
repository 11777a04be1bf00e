//! Numbered payloads, and the account of those that arrive.

use std::collections::BTreeMap;

use gak_node::{NodeId, Update};
use serde::{Deserialize, Serialize};

const MAX_FAULTS: usize = 20;
/// Long payloads are marked this often, which finds a misplaced fragment at little cost.
const MARK_BYTES: usize = 256;

/// Writes an update's number, the payload's length and each mark's position.
pub(super) fn stamp(payload: &mut [u8], number: u64) {
    let len = payload.len();
    payload[..8].copy_from_slice(&number.to_le_bytes());
    for at in (8..=len - 8).step_by(MARK_BYTES) {
        payload[at..at + 8].copy_from_slice(&mark(number, len, at));
    }
}

fn mark(number: u64, len: usize, at: usize) -> [u8; 8] {
    (number << 50 ^ (len as u64) << 25 ^ at as u64).to_le_bytes()
}

fn number_if_whole(payload: &[u8]) -> Option<u64> {
    let (number, len) = (u64::from_le_bytes(*payload.first_chunk()?), payload.len());
    let mut marks = (8..=len.max(16) - 8).step_by(MARK_BYTES);
    marks.all(|at| payload.get(at..at + 8) == Some(&mark(number, len, at))).then_some(number)
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Ledger {
    /// By publisher, then by tag.
    pub(super) streams: BTreeMap<u64, BTreeMap<u64, Account>>,
    /// The first few updates that should not have been delivered as they were.
    pub(crate) faults: Vec<String>,
    /// How often the node said that reliable updates were lost.
    pub(crate) losses: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Account {
    pub(super) received: u64,
    next: u64,
    #[serde(skip)]
    seen: Vec<u64>,
}

impl Ledger {
    pub(super) fn record(&mut self, update: &Update<'_>, wanted: bool) {
        let (NodeId(from), tag) = (update.from, update.tag.0);
        let account = self.streams.entry(from).or_default().entry(tag).or_default();
        let outcome = match number_if_whole(update.payload) {
            _ if !wanted => Err("was not asked for".into()),
            None => Err("is damaged".into()),
            Some(number) => account.record(number, update.reliable),
        };
        if let Err(fault) = outcome
            && self.faults.len() < MAX_FAULTS
        {
            self.faults.push(format!("an update from {from:x} on tag {tag} {fault}"));
        }
    }
}

impl Account {
    fn record(&mut self, number: u64, reliable: bool) -> Result<(), String> {
        let (word, bit) = (number as usize / 64, 1 << (number % 64));
        self.seen.resize(self.seen.len().max(word + 1), 0);
        if self.seen[word] & bit != 0 {
            return Err(format!("came twice: {number}"));
        }
        self.seen[word] |= bit;
        self.received += 1;
        let expected = std::mem::replace(&mut self.next, number + 1);
        if reliable && number < expected {
            return Err(format!("is out of order: {number} after {}", expected - 1));
        }
        Ok(())
    }
}

#[test]
fn the_ledger_notices_damage_repeats_and_disorder() {
    let mut payload = vec![0; 1000];
    stamp(&mut payload, 7);
    assert_eq!(number_if_whole(&payload), Some(7));
    assert_eq!(number_if_whole(&payload[..999]), None);
    payload[8 + MARK_BYTES..].rotate_left(MARK_BYTES);
    assert_eq!(number_if_whole(&payload), None);

    let mut account = Account::default();
    let updates = [(0, true), (0, false), (3, true), (2, true), (1, false)];
    let sound = updates.map(|(number, reliable)| account.record(number, reliable).is_ok());
    assert_eq!(sound, [true, false, true, false, true]);
}
