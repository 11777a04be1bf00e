//! Measures throughput and latency between two processes, whatever carries the messages.
//!
//! gak, raw UDP and each peer implement [`Link`], so the same loops time them all. A [`Pair`]
//! starts two processes, each of which calls [`serve`], and gives both the same [`Trial`]. They
//! share one machine's monotonic clock, so a trial needs no signalling on the link under test.
//!
//! This crate knows nothing of gak, so that the peers build without it.

mod ends;
mod latency;
mod link;
pub mod machine;
mod pair;
mod trial;
mod udp;
mod worker;

pub use ends::play;
pub use latency::{Latencies, Percentiles};
pub use link::{End, Kind, Link, MESSAGE_BYTES, Message, Role, Wait};
pub use pair::{Pair, serve};
pub use trial::{Load, Outcome, Tally, Trial};
pub use udp::{Udp, UdpOptions};
pub use worker::{Worker, hear, tell};
