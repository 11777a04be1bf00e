//! What can be wrong with a grid, a routing space or a request.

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
}
