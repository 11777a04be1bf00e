//! A gateway that gives an unmodified DIS simulator only the traffic that concerns it.
//!
//! Each simulator has its own [`Gateway`]. It publishes the simulator's PDUs on tags chosen by
//! place, radio net and exercise, and subscribes around the entities and radios that it sees in
//! them. [`convert`] runs a packet capture through the same routing, to make a trace.

mod capture;
mod envelope;
mod gateway;
mod listener;
mod options;
mod pdu;
mod router;
mod sockets;
mod tags;
mod trace;

use std::io;
use std::net::SocketAddr;

pub use gateway::Gateway;
pub use options::Options;
pub use router::{Counts, Router};
pub use sockets::Sockets;
pub use trace::{Action, Conversion, Row, Selection, convert};

/// Why a gateway or a conversion failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An option is out of range.
    #[error("{what} of {value} is not usable; give {expected}")]
    Option {
        /// Which option.
        what: &'static str,
        /// As given.
        value: f64,
        /// What would do.
        expected: &'static str,
    },
    /// A socket could not be opened or used.
    #[error("cannot {action} {address}")]
    Socket {
        /// What was being done.
        action: &'static str,
        /// With which address.
        address: SocketAddr,
        /// What the system said.
        source: io::Error,
    },
    /// PDUs forwarded to this address would not reach a simulator.
    #[error("cannot forward to {0}; give the address and port on which the simulator receives")]
    Forward(SocketAddr),
    /// A capture could not be read, or makes no trace.
    #[error("{0}")]
    Capture(String),
    /// Metrics were to be exported twice.
    #[error("a gateway of this process exports metrics already")]
    Exported,
    /// The node failed.
    #[error(transparent)]
    Node(#[from] gak_node::Error),
}
