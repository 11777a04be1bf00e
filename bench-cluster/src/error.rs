//! Why a run failed, and what is wrong with its input.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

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

/// Why a trace, a track file or an option cannot be used, and where.
#[derive(Debug, thiserror::Error)]
pub struct InputError {
    path: Option<PathBuf>,
    line: Option<usize>,
    cause: String,
}

impl InputError {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self { path: None, line: None, cause: cause.to_string() }
    }

    pub(crate) fn in_file(self, path: &Path) -> Self {
        Self { path: Some(path.to_owned()), ..self }
    }

    /// Lines count from one.
    pub(crate) fn on_line(self, line: usize) -> Self {
        Self { line: Some(line), ..self }
    }

    pub(crate) fn line(&self) -> Option<usize> {
        self.line
    }
}

impl fmt::Display for InputError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.path, self.line) {
            (Some(path), Some(line)) => write!(f, "{}, line {line}: ", path.display())?,
            (Some(path), None) => write!(f, "{}: ", path.display())?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        f.write_str(&self.cause)
    }
}

pub(crate) fn in_range(
    name: &str,
    value: f64,
    range: RangeInclusive<f64>,
) -> Result<(), InputError> {
    if range.contains(&value) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    Err(InputError::new(format!("{name} must be from {least} to {most}, not {value}")))
}

pub(crate) fn positive(name: &str, value: f64) -> Result<(), InputError> {
    if value > 0.0 && value.is_finite() {
        return Ok(());
    }
    Err(InputError::new(format!("{name} must be above 0, not {value}")))
}

/// Users' text for a message: short, and with no control characters.
pub(crate) fn quote(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}
