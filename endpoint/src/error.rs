//! A node's errors and a client's, sorted by what a caller can do about them.

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument or a setting is wrong.
    Invalid,
    /// The payload is over the limit.
    TooLarge,
    /// There is no room to send. Try again.
    Backpressure,
    /// A wait ran out of time.
    Timeout,
    /// Reliable updates were lost at this point. The endpoint goes on.
    Lost,
    /// The agent gives this identity no right to a tag.
    Forbidden,
    /// The endpoint has been closed.
    Closed,
    /// The network, the cluster or the agent failed or refused.
    Failed,
}

/// Why a call on an endpoint failed.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    lost: Option<u64>,
    message: String,
}

impl Error {
    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// With [`ErrorKind::Lost`], how many updates, where that is known.
    pub fn lost(&self) -> Option<u64> {
        self.lost
    }
}

impl From<gak_node::Error> for Error {
    fn from(error: gak_node::Error) -> Self {
        use gak_node::Error::*;
        let (kind, lost) = match &error {
            Config(_) | Gak(_) | Misfit { .. } => (ErrorKind::Invalid, None),
            TooLarge { .. } => (ErrorKind::TooLarge, None),
            Backpressure => (ErrorKind::Backpressure, None),
            Timeout { .. } => (ErrorKind::Timeout, None),
            Lost(loss) => (ErrorKind::Lost, loss.count),
            Closed => (ErrorKind::Closed, None),
            _ => (ErrorKind::Failed, None),
        };
        Self { kind, lost, message: error.to_string() }
    }
}

impl From<gak_agent::Error> for Error {
    fn from(error: gak_agent::Error) -> Self {
        use gak_agent::Error::*;
        let (kind, lost) = match &error {
            Invalid(_) | Keys(_) => (ErrorKind::Invalid, None),
            TooLarge { .. } => (ErrorKind::TooLarge, None),
            Backpressure => (ErrorKind::Backpressure, None),
            Timeout => (ErrorKind::Timeout, None),
            Lost { count } => (ErrorKind::Lost, *count),
            Forbidden(_) => (ErrorKind::Forbidden, None),
            Closed => (ErrorKind::Closed, None),
            _ => (ErrorKind::Failed, None),
        };
        Self { kind, lost, message: error.to_string() }
    }
}
