//! What can be wrong with a grid, a routing space or a request.

use std::ops::Range;

use gak::NodeId;

use crate::Class;

/// Why a call was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A cell's size is zero, negative or not a number.
    #[error("a cell size of {0} m is not usable; give a positive, finite size")]
    CellSize(f64),
    /// A bounded grid's corners enclose no space.
    #[error("the grid's {axis} axis runs from {from} to {to}; give finite bounds, the lower first")]
    Bounds {
        /// `x`, `y` or `z`.
        axis: char,
        /// The lower bound as given.
        from: f64,
        /// The upper bound as given.
        to: f64,
    },
    /// The cells do not fit in a tag.
    #[error("{0:.3e} cells are more than the 2^44 that a tag holds; use larger cells")]
    TooManyCells(f64),
    /// The periods of [`Tiers`](crate::Tiers) do not nest.
    #[error(
        "tier periods {0:?} are not usable; give at most 15, each a larger multiple of the last"
    )]
    Periods(Vec<u32>),
    /// A dimension's cuts do not make cells.
    #[error("a dimension needs 1 to 1,000,000 cells between finite, ascending bounds")]
    Dimension,
    /// A routing space has no dimensions, or too many.
    #[error("a routing space of {0} dimensions is not usable; give 1 to 16")]
    Dimensions(usize),
    /// An extent does not have one range for each dimension of its class's routing space.
    #[error("an extent has {found} ranges, but its routing space has {expected} dimensions")]
    Extent {
        /// The extent's ranges.
        found: usize,
        /// The space's dimensions.
        expected: usize,
    },
    /// A range of an extent holds nothing.
    #[error("the range {0:?} is empty; its upper bound is left out, and must be the greater")]
    EmptyRange(Range<f64>),
    /// A region has too many extents.
    #[error("a region of {0} extents is over the limit of 1,024")]
    TooManyExtents(usize),
    /// A class was used before it was given a routing space.
    #[error("{0:?} has no routing space; give it one when making the federate")]
    Unbound(Class),
    /// An entity's state is too large to retain.
    #[error("a state of {0} bytes is over the limit of 8 MiB")]
    TooLarge(usize),
    /// The store does not know the entity, or another host manages it.
    #[error("this host does not manage entity {0}")]
    NotManager(u64),
    /// The host that was to take an entity over has no store, or has left.
    #[error("host {0} has no store in this cluster")]
    NoStore(NodeId),
    /// The node refused.
    #[error(transparent)]
    Node(#[from] gak_node::Error),
}
