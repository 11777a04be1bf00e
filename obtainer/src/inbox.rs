//! Updates waiting for the application, which takes them a page at a time and reads without a lock.

use std::collections::VecDeque;
use std::fmt;

use gak::{NodeId, Tag};
use gak_channels::record::Simple;

/// A page is closed once it holds this many bytes. It stays within the processor's cache.
const PAGE_BYTES: usize = 64 << 10;
const SPARE_PAGES: usize = 32;

/// An update, as the application receives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update<'a> {
    /// Its tag.
    pub tag: Tag,
    /// The host that published it, which may be this one.
    pub from: NodeId,
    /// Whether it was published reliably.
    pub reliable: bool,
    /// Its bytes.
    pub payload: &'a [u8],
}

impl<'a> Update<'a> {
    /// An update that came by some other way than a node, such as through an agent.
    pub fn new(tag: Tag, from: NodeId, reliable: bool, payload: &'a [u8]) -> Self {
        Self { tag, from, reliable, payload }
    }
}

/// Reliable updates that will never arrive. It takes their place in the order of delivery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// The host that published them.
    pub from: NodeId,
    /// How many, unless their publisher could not say.
    pub count: Option<u64>,
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = self.count.map_or_else(|| "some".into(), |count| count.to_string());
        write!(f, "lost {count} reliable updates from host {}", self.from)
    }
}

#[derive(Clone, Copy, Debug)]
enum Entry {
    Update {
        tag: Tag,
        from: NodeId,
        reliable: bool,
        len: u32,
    },
    /// Records as they came, end to end.
    Run {
        from: NodeId,
        kind: Simple,
        len: u32,
    },
    /// A count of zero is unknown.
    Loss {
        from: NodeId,
        count: u64,
    },
}

/// What is left to read of an [`Entry::Run`].
#[derive(Clone, Copy, Debug)]
struct Cursor {
    /// Where it ends in the payloads.
    end: usize,
    from: NodeId,
    kind: Simple,
}

impl Default for Cursor {
    fn default() -> Self {
        Self { end: 0, from: NodeId(0), kind: Simple::BestEffort }
    }
}

/// A run of updates, in order of delivery.
#[derive(Debug, Default)]
pub struct Page {
    entries: Vec<Entry>,
    payloads: Vec<u8>,
    /// What it counts for against the limits, best effort and reliable.
    bytes: [usize; 2],
    entries_read: usize,
    payloads_read: usize,
    run: Cursor,
}

impl Page {
    /// Whether all of it has been read.
    #[inline]
    pub fn is_read(&self) -> bool {
        self.payloads_read >= self.run.end && self.entries_read == self.entries.len()
    }

    /// The next update, or word of a loss.
    #[inline(always)]
    pub fn read(&mut self) -> Option<Result<Update<'_>, Loss>> {
        if self.payloads_read >= self.run.end {
            let entry = *self.entries.get(self.entries_read)?;
            self.entries_read += 1;
            match entry {
                Entry::Run { from, kind, len } => {
                    self.run = Cursor { end: self.payloads_read + len as usize, from, kind };
                }
                Entry::Update { tag, from, reliable, len } => {
                    let payload = &self.payloads[self.payloads_read..][..len as usize];
                    self.payloads_read += payload.len();
                    return Some(Ok(Update { tag, from, reliable, payload }));
                }
                Entry::Loss { from, count } => {
                    return Some(Err(Loss { from, count: (count > 0).then_some(count) }));
                }
            }
        }
        let Cursor { from, kind, .. } = self.run;
        let (tag, payload) = kind.locate(&self.payloads, self.payloads_read);
        self.payloads_read = payload.end;
        let (reliable, payload) = (kind == Simple::Reliable, &self.payloads[payload]);
        Some(Ok(Update { tag, from, reliable, payload }))
    }

    fn clear(&mut self) {
        self.entries.clear();
        self.payloads.clear();
        self.payloads.shrink_to(4 * PAGE_BYTES);
        (self.bytes, self.entries_read, self.payloads_read, self.run.end) = ([0; 2], 0, 0, 0);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Inbox {
    closed: VecDeque<Page>,
    open: Page,
    spare: Vec<Page>,
    /// Best effort and reliable each have half the room, so that neither starves the other.
    bytes: [usize; 2],
    limit: usize,
}

impl Inbox {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { limit: capacity / 2, ..Self::default() }
    }

    #[inline]
    pub(crate) fn has_room(&self, reliable: bool) -> bool {
        self.bytes[usize::from(reliable)] < self.limit
    }

    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.bytes[0] + self.bytes[1]
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, tag: Tag, from: NodeId, reliable: bool, payload: &[u8]) {
        self.add(
            Entry::Update { tag, from, reliable, len: payload.len() as u32 },
            reliable,
            payload,
        );
    }

    /// Takes whole records of one kind, or none.
    #[inline]
    pub(crate) fn push_run(&mut self, from: NodeId, kind: Simple, records: &[u8]) {
        if !records.is_empty() {
            let entry = Entry::Run { from, kind, len: records.len() as u32 };
            self.add(entry, kind == Simple::Reliable, records);
        }
    }

    pub(crate) fn push_loss(&mut self, from: NodeId, count: Option<u64>) {
        if let (Some(Entry::Loss { from: last, count: earlier @ 1.. }), Some(more)) =
            (self.open.entries.last_mut(), count)
            && *last == from
        {
            return *earlier = earlier.saturating_add(more);
        }
        self.add(Entry::Loss { from, count: count.unwrap_or(0) }, true, &[]);
    }

    #[inline(always)]
    fn add(&mut self, entry: Entry, reliable: bool, payload: &[u8]) {
        if self.open.bytes[0] + self.open.bytes[1] >= PAGE_BYTES {
            self.close_page();
        }
        self.open.entries.push(entry);
        self.open.payloads.extend_from_slice(payload);
        let bytes = size_of::<Entry>() + payload.len();
        self.open.bytes[usize::from(reliable)] += bytes;
        self.bytes[usize::from(reliable)] += bytes;
    }

    #[cold]
    fn close_page(&mut self) {
        let fresh = self.spare.pop().unwrap_or_default();
        self.closed.push_back(std::mem::replace(&mut self.open, fresh));
    }

    #[inline]
    pub(crate) fn turn(&mut self, page: &mut Page) -> bool {
        if self.bytes() == 0 {
            return false;
        }
        page.clear();
        if let Some(next) = self.closed.pop_front() {
            self.spare.push(std::mem::replace(page, next));
            self.spare.truncate(SPARE_PAGES);
        } else {
            std::mem::swap(page, &mut self.open);
        }
        self.bytes = [0, 1].map(|kind| self.bytes[kind] - page.bytes[kind]);
        true
    }
}
