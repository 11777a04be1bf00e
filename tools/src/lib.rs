//! What an operator runs against a cluster. Each tool is an ordinary user of `gak-node`.
//!
//! - [`doctor`] checks a host and its network, and says how to fix them.

pub mod doctor;
