//! Sets of hosts.

use std::hash::{Hash, Hasher};
use std::{fmt, iter};

use crate::HostId;

const LOW_WORDS: usize = 2;

/// A set of hosts, as bits. It allocates only past host 127.
#[derive(Clone, Default)]
pub struct HostSet {
    low: [u64; LOW_WORDS],
    /// Absent in most clusters, where every operation is then a few instructions and no loop.
    high: Option<Box<[u64]>>,
}

impl HostSet {
    /// The empty set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a host, and returns whether it was absent.
    #[inline]
    pub fn insert(&mut self, host: HostId) -> bool {
        let absent = !self.contains(host);
        if absent {
            self.toggle(host);
        }
        absent
    }

    /// Removes a host, and returns whether it was present.
    #[inline]
    pub fn remove(&mut self, host: HostId) -> bool {
        let present = self.contains(host);
        if present {
            self.toggle(host);
        }
        present
    }

    /// Whether `host` is in the set.
    #[inline]
    pub fn contains(&self, host: HostId) -> bool {
        let word = match host.index() / 64 {
            index @ ..LOW_WORDS => self.low[index],
            index => self.high().get(index - LOW_WORDS).copied().unwrap_or(0),
        };
        word >> (host.index() % 64) & 1 == 1
    }

    /// The number of hosts.
    #[inline]
    pub fn len(&self) -> usize {
        self.intersection_len(self)
    }

    /// Whether there are no hosts.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.low == [0; LOW_WORDS] && self.significant().is_empty()
    }

    /// The hosts, in ascending order.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = HostId> + Clone + '_ {
        let mut rest = self.low[1..].iter().chain(self.high());
        let (mut word, mut base) = (self.low[0], 0);
        iter::from_fn(move || {
            while word == 0 {
                word = *rest.next()?;
                base += 64;
            }
            let bit = word.trailing_zeros();
            word &= word - 1;
            Some(HostId((base + bit) as u16))
        })
    }

    /// Adds the hosts of `other`.
    #[inline]
    pub fn union_with(&mut self, other: &Self) {
        if other.high.is_some() {
            self.widen(other.high().len());
        }
        self.combine(other, |ours, theirs| ours | theirs);
    }

    /// Removes the hosts of `other`.
    #[inline]
    pub fn subtract(&mut self, other: &Self) {
        self.combine(other, |ours, theirs| ours & !theirs);
    }

    /// Keeps only the hosts that are also in `other`.
    #[inline]
    pub fn intersect_with(&mut self, other: &Self) {
        self.combine(other, |ours, theirs| ours & theirs);
    }

    /// The number of hosts in both sets.
    #[inline]
    pub fn intersection_len(&self, other: &Self) -> usize {
        let shared = |(ours, theirs): (&u64, &u64)| (ours & theirs).count_ones() as usize;
        let low = shared((&self.low[0], &other.low[0])) + shared((&self.low[1], &other.low[1]));
        match (&self.high, &other.high) {
            (Some(ours), Some(theirs)) => low + iter::zip(ours, theirs).map(shared).sum::<usize>(),
            _ => low,
        }
    }

    /// Whether every host is also in `other`.
    #[inline]
    pub(crate) fn is_subset(&self, other: &Self) -> bool {
        self.without(other).is_empty()
    }

    /// The number of hosts in just one of the two sets.
    #[inline]
    pub(crate) fn distance(&self, other: &Self) -> usize {
        self.len() + other.len() - 2 * self.intersection_len(other)
    }

    /// This set less the hosts of `other`.
    #[inline]
    pub(crate) fn without(&self, other: &Self) -> Self {
        let mut rest = self.clone();
        rest.subtract(other);
        rest
    }

    /// This set and one more host.
    #[inline]
    pub(crate) fn with(&self, host: HostId) -> Self {
        let mut more = self.clone();
        more.insert(host);
        more
    }

    /// The number of hosts other than `host`.
    #[inline]
    pub(crate) fn len_without(&self, host: HostId) -> usize {
        self.len() - usize::from(self.contains(host))
    }

    /// Adds a host that is absent, or removes one that is present.
    #[inline]
    pub(crate) fn toggle(&mut self, host: HostId) {
        let word = match host.index() / 64 {
            index @ ..LOW_WORDS => &mut self.low[index],
            index => &mut self.widen(index - LOW_WORDS + 1)[index - LOW_WORDS],
        };
        *word ^= 1 << (host.index() % 64);
    }

    #[inline]
    fn high(&self) -> &[u64] {
        self.high.as_deref().unwrap_or_default()
    }

    /// The high words, less the zeros that removals have left at the end.
    #[inline]
    fn significant(&self) -> &[u64] {
        let high = self.high();
        &high[..high.iter().rposition(|&word| word != 0).map_or(0, |last| last + 1)]
    }

    fn widen(&mut self, words: usize) -> &mut [u64] {
        let high = self.high.get_or_insert_default();
        if high.len() < words {
            *high = high.iter().copied().chain(iter::repeat(0)).take(words).collect();
        }
        high
    }

    #[inline]
    fn combine(&mut self, other: &Self, operation: impl Fn(u64, u64) -> u64) {
        self.low = [operation(self.low[0], other.low[0]), operation(self.low[1], other.low[1])];
        if let Some(high) = &mut self.high {
            let theirs = other.high().iter().copied().chain(iter::repeat(0));
            iter::zip(high, theirs).for_each(|(ours, theirs)| *ours = operation(*ours, theirs));
        }
    }
}

impl PartialEq for HostSet {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.low == other.low && self.significant().iter().eq(other.significant())
    }
}

impl Eq for HostSet {}

impl Hash for HostSet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.low, self.significant()).hash(state);
    }
}

impl Extend<HostId> for HostSet {
    fn extend<I: IntoIterator<Item = HostId>>(&mut self, hosts: I) {
        for host in hosts {
            self.insert(host);
        }
    }
}

impl FromIterator<HostId> for HostSet {
    fn from_iter<I: IntoIterator<Item = HostId>>(hosts: I) -> Self {
        let mut set = Self::new();
        set.extend(hosts);
        set
    }
}

impl fmt::Debug for HostSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter().map(|host| host.0)).finish()
    }
}
