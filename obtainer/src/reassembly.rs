//! Joins the fragments of large best-effort updates, which may come in any order or not at all.

use gak::NodeId;
use gak_channels::record::{Fragment, MAX_PAYLOAD};
use gak_channels::{DropReason, Drops};

const MAX_BYTES: usize = 4 * MAX_PAYLOAD;
const MAX_UPDATES: usize = 256;
/// Sweeps that an update may go without a new fragment.
const MAX_IDLE_SWEEPS: u8 = 2;

#[derive(Debug)]
struct Partial {
    /// The sender, its number for the update, and the length.
    key: (NodeId, u32, u32),
    bytes: Vec<u8>,
    /// Repeats never get this far, so counting bytes is enough.
    filled: usize,
    idle_sweeps: u8,
}

/// The unfinished updates, oldest first.
#[derive(Debug, Default)]
pub(crate) struct Reassembly(Vec<Partial>);

impl Reassembly {
    /// Takes a fragment, and returns the update if that completes it.
    pub(crate) fn add(
        &mut self,
        from: NodeId,
        fragment: Fragment,
        payload: &[u8],
        drops: &mut Drops,
    ) -> Option<Vec<u8>> {
        let (key, total) = ((from, fragment.update, fragment.total), fragment.total as usize);
        let index = self.0.iter().rposition(|partial| partial.key == key).unwrap_or_else(|| {
            while self.0.len() >= MAX_UPDATES || self.bytes() + total > MAX_BYTES {
                self.0.remove(0);
                drops.add(DropReason::Incomplete, 1);
            }
            self.0.push(Partial { key, bytes: vec![0; total], filled: 0, idle_sweeps: 0 });
            self.0.len() - 1
        });
        let partial = &mut self.0[index];
        partial.bytes[fragment.offset as usize..][..payload.len()].copy_from_slice(payload);
        partial.filled += payload.len();
        partial.idle_sweeps = 0;
        (partial.filled >= total).then(|| self.0.remove(index).bytes)
    }

    fn bytes(&self) -> usize {
        self.0.iter().map(|partial| partial.bytes.len()).sum()
    }

    pub(crate) fn sweep(&mut self, drops: &mut Drops) {
        let stale = self.0.extract_if(.., |partial| {
            partial.idle_sweeps += 1;
            partial.idle_sweeps > MAX_IDLE_SWEEPS
        });
        drops.add(DropReason::Incomplete, stale.count() as u64);
    }
}
