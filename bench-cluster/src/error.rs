//! Why a run failed.

use crate::InputError;

/// Why a simulation, a replay or a comparison could not finish.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    /// The trace, or an option, is wrong.
    #[error(transparent)]
    Input(#[from] InputError),
    /// A setting is wrong.
    #[error(transparent)]
    Config(#[from] gak_node::ConfigError),
    /// The GAK cannot be made.
    #[error(transparent)]
    Gak(#[from] gak::GakError),
    /// The fabric did not open.
    #[error(transparent)]
    Fabric(#[from] gak_channels::FabricError),
    /// A node refused.
    #[error(transparent)]
    Node(#[from] gak_node::Error),
    /// The cluster stopped making progress. The text says what it was waiting for.
    #[error("{0}")]
    Stalled(String),
    /// One host's process failed.
    #[error("{host}: {cause}")]
    Host {
        /// Which host, and on which machine.
        host: String,
        /// What it reported, or how it ended.
        cause: String,
    },
}
