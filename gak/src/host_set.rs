//! Sets of hosts.

use std::{fmt, iter};

use smallvec::SmallVec;

use crate::HostId;

/// A set of hosts, as bits. It allocates only past host 127.
#[derive(Default, PartialEq, Eq, Hash)]
pub struct HostSet {
    /// The last word is never zero, so equal sets have equal words.
    words: SmallVec<[u64; 2]>,
}

impl HostSet {
    /// The empty set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a host, and returns whether it was absent.
    #[inline]
    pub fn insert(&mut self, host: HostId) -> bool {
        let (word, bit) = place(host);
        if self.words.len() <= word {
            self.words.resize(word + 1, 0);
        }
        let absent = self.words[word] & bit == 0;
        self.words[word] |= bit;
        absent
    }

    /// Removes a host, and returns whether it was present.
    #[inline]
    pub fn remove(&mut self, host: HostId) -> bool {
        let present = self.contains(host);
        if present {
            let (word, bit) = place(host);
            self.words[word] &= !bit;
            self.trim();
        }
        present
    }

    /// Whether `host` is in the set.
    #[inline]
    pub fn contains(&self, host: HostId) -> bool {
        let (word, bit) = place(host);
        self.words.get(word).is_some_and(|word| word & bit != 0)
    }

    /// The number of hosts.
    #[inline]
    pub fn len(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Whether there are no hosts.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    /// The hosts, in ascending order.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = HostId> + Clone + '_ {
        ones(self.words.iter().copied()).map(|position| HostId(position as u16))
    }

    /// Adds the hosts of `other`.
    #[inline]
    pub fn union_with(&mut self, other: &Self) {
        if self.words.len() < other.words.len() {
            self.words.resize(other.words.len(), 0);
        }
        iter::zip(&mut self.words, &other.words).for_each(|(ours, theirs)| *ours |= theirs);
    }

    /// Removes the hosts of `other`.
    #[inline]
    pub fn subtract(&mut self, other: &Self) {
        iter::zip(&mut self.words, &other.words).for_each(|(ours, theirs)| *ours &= !theirs);
        self.trim();
    }

    /// Keeps only the hosts that are also in `other`.
    #[inline]
    pub fn intersect_with(&mut self, other: &Self) {
        self.words.truncate(other.words.len());
        iter::zip(&mut self.words, &other.words).for_each(|(ours, theirs)| *ours &= theirs);
        self.trim();
    }

    /// The number of hosts in both sets.
    #[inline]
    pub fn intersection_len(&self, other: &Self) -> usize {
        iter::zip(&self.words, &other.words).map(|(a, b)| (a & b).count_ones() as usize).sum()
    }

    #[inline]
    fn trim(&mut self) {
        while self.words.last() == Some(&0) {
            self.words.pop();
        }
    }
}

#[inline]
fn place(host: HostId) -> (usize, u64) {
    (host.index() / 64, 1 << (host.index() % 64))
}

/// The positions of the set bits, in ascending order.
#[inline]
pub(crate) fn ones(
    words: impl Iterator<Item = u64> + Clone,
) -> impl Iterator<Item = usize> + Clone {
    words.enumerate().flat_map(|(index, mut word)| {
        iter::from_fn(move || {
            let bit = (word != 0).then(|| word.trailing_zeros() as usize)?;
            word &= word - 1;
            Some(index * 64 + bit)
        })
    })
}

impl Clone for HostSet {
    #[inline]
    fn clone(&self) -> Self {
        // The derived clone would push word by word.
        Self { words: SmallVec::from_slice(&self.words) }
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
