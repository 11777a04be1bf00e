//! Regions of a routing space, and how they travel with an update.

use std::ops::Range;

use bytes::{Buf, BufMut};

use crate::Error;

const MAGIC: [u8; 2] = [0xFB, 1];
const MAX_EXTENTS: usize = 1024;

/// A set of extents, each with a range for every dimension. A range leaves out its upper bound.
///
/// The default region is empty, and overlaps nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Region {
    pub(super) extents: Vec<Vec<Range<f64>>>,
}

impl Region {
    /// The region of one extent.
    pub fn new(extent: impl Into<Vec<Range<f64>>>) -> Self {
        Self::default().and(extent)
    }

    /// This region and one more extent.
    #[must_use]
    pub fn and(mut self, extent: impl Into<Vec<Range<f64>>>) -> Self {
        self.extents.push(extent.into());
        self
    }

    /// Whether an extent of each overlaps in every dimension.
    pub fn overlaps(&self, other: &Self) -> bool {
        let meet = |(a, b): (&Range<f64>, &Range<f64>)| a.start < b.end && b.start < a.end;
        self.extents.iter().any(|a| other.extents.iter().any(|b| a.iter().zip(b).all(meet)))
    }

    pub(super) fn check(&self, dimensions: usize) -> Result<(), Error> {
        if self.extents.len() > MAX_EXTENTS {
            return Err(Error::TooManyExtents(self.extents.len()));
        }
        if let Some(extent) = self.extents.iter().find(|extent| extent.len() != dimensions) {
            return Err(Error::Extent { found: extent.len(), expected: dimensions });
        }
        let empty = self.extents.iter().flatten().find(|range| range.is_empty());
        empty.map_or(Ok(()), |range| Err(Error::EmptyRange(range.clone())))
    }

    /// Little-endian: the byte 0xFB, the format's version, the count of extents in 16 bits, their
    /// bounds, and `payload`.
    pub(super) fn wrap(&self, payload: &[u8]) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u16_le(self.extents.len() as u16);
        for range in self.extents.iter().flatten() {
            bytes.put_f64_le(range.start);
            bytes.put_f64_le(range.end);
        }
        bytes.put_slice(payload);
        bytes
    }

    pub(super) fn parse(bytes: &[u8], dimensions: usize) -> Option<(Self, &[u8])> {
        let mut rest = bytes.strip_prefix(&MAGIC)?;
        let count = rest.try_get_u16_le().ok()?;
        let mut range = |_| Some(rest.try_get_f64_le().ok()?..rest.try_get_f64_le().ok()?);
        let extents = (0..count).map(|_| (0..dimensions).map(&mut range).collect());
        let region = Self { extents: extents.collect::<Option<_>>()? };
        region.check(dimensions).is_ok().then_some((region, rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_survives_a_round_trip_and_damage_never_panics() {
        let region = Region::new([0.0..1.0, 2.0..3.0]).and([-5.0..5.0, 0.0..f64::INFINITY]);
        let bytes = region.wrap(b"payload");
        assert_eq!(Region::parse(&bytes, 2), Some((region, &b"payload"[..])));
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5_000 {
            let mut damaged = bytes.clone();
            damaged[rng.usize(..bytes.len())] = rng.u8(..);
            damaged.truncate(rng.usize(..2 * bytes.len()));
            Region::parse(&damaged, rng.usize(1..4));
        }
    }
}
