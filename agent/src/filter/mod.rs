//! Comparisons on the fields of entity headers.

mod cluster;
mod parse;
#[cfg(test)]
mod tests;

use gak_interest::retained::Header;
use serde::{Deserialize, Serialize};

pub use cluster::{Admission, FilteredPublisher, FilteredSubscriber};

/// The most comparisons in a filter, once it is multiplied out into an `or` of `and`s.
pub(crate) const MAX_COMPARISONS: usize = 256;

/// Which entities a subscriber wants, such as `force == 2 and distance(0, 0) < 5000`.
///
/// The fields are `entity`, `kind`, `force`, `priority`, `x`, `y`, `z`, `speed`,
/// `distance(x, y)` and `distance(x, y, z)`. A comparison on a field that a header lacks holds.
/// A filter has at most 256 comparisons, once it is multiplied out into an `or` of `and`s.
///
/// ```
/// let near_enemies: gak_agent::Filter = "force == 2 and (x < 1000 or speed > 100)".parse()?;
/// # Ok::<(), gak_agent::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Filter {
    /// A header passes if it meets every comparison of any one clause.
    clauses: Vec<Vec<Comparison>>,
}

/// Whether a field's [key](Field::key) is within `low..=high`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Comparison {
    field: Field,
    low: u64,
    high: u64,
    within: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Field {
    Entity,
    Kind,
    Force,
    Priority,
    X,
    Y,
    Z,
    Speed,
    Distance { x: f64, y: f64, z: Option<f64> },
}

impl Filter {
    /// Passes everything.
    pub fn all() -> Self {
        Self { clauses: vec![Vec::new()] }
    }

    /// Whether the filter lets this header through.
    pub fn passes(&self, header: &Header) -> bool {
        self.clauses.iter().any(|clause| clause.iter().all(|test| test.holds(header)))
    }

    /// One filter that passes whatever any of these does. To stay within
    /// [`MAX_COMPARISONS`] it may pass more, but never less.
    pub(crate) fn merge<'a>(filters: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut merged = Self { clauses: Vec::new() };
        for clause in filters.into_iter().flat_map(|filter| &filter.clauses) {
            if !merged.clauses.contains(clause) {
                merged.clauses.push(clause.clone());
            }
            while merged.size() > MAX_COMPARISONS && merged.clauses.len() > 1 {
                let pairs = merged.clauses.chunks(2);
                merged.clauses = pairs.map(|pair| hull(&pair[0], &pair[pair.len() - 1])).collect();
            }
            if merged.size() > MAX_COMPARISONS || merged.clauses.iter().any(Vec::is_empty) {
                return Self::all();
            }
        }
        merged
    }

    pub(crate) fn size(&self) -> usize {
        self.clauses.iter().map(|clause| clause.len().max(1)).sum()
    }
}

impl Default for Filter {
    fn default() -> Self {
        Self::all()
    }
}

/// A clause that follows from either of two.
fn hull(one: &[Comparison], other: &[Comparison]) -> Vec<Comparison> {
    let widen = |a: &Comparison| {
        let b = other.iter().find(|b| (b.field, b.within) == (a.field, a.within))?;
        let (low, high) = if a.within {
            (a.low.min(b.low), a.high.max(b.high))
        } else {
            (a.low.max(b.low), a.high.min(b.high))
        };
        (a.within || low <= high).then_some(Comparison { low, high, ..*a })
    };
    one.iter().filter_map(widen).collect()
}

impl Comparison {
    fn holds(&self, header: &Header) -> bool {
        self.field
            .key(header)
            .is_none_or(|key| (self.low..=self.high).contains(&key) == self.within)
    }
}

impl Field {
    /// The field's value as an integer of the same order, so that one kind of range serves all.
    fn key(self, header: &Header) -> Option<u64> {
        if self == Self::Entity {
            return Some(header.entity);
        }
        let fields = header.fields.as_ref()?;
        let at = fields.position;
        Some(match self {
            Self::Entity => header.entity,
            Self::Kind => fields.kind.into(),
            Self::Force => fields.force.into(),
            Self::Priority => fields.priority.into(),
            Self::X => real_key(at[0]),
            Self::Y => real_key(at[1]),
            Self::Z => real_key(at[2]),
            Self::Speed => real_key(length(fields.velocity.map(f64::from))),
            Self::Distance { x, y, z } => {
                real_key(length([at[0] - x, at[1] - y, z.map_or(0.0, |z| at[2] - z)]))
            }
        })
    }

    fn is_whole(self) -> bool {
        matches!(self, Self::Entity | Self::Kind | Self::Force | Self::Priority)
    }
}

fn real_key(value: f64) -> u64 {
    // Adding zero makes -0 into 0.
    let bits = (value + 0.0).to_bits();
    if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }
}

fn length(vector: [f64; 3]) -> f64 {
    vector.iter().map(|part| part * part).sum::<f64>().sqrt()
}
