//! The UDP, simulated and sealed fabrics, on loopback.

mod multicast;
mod sealed;
mod sim;
mod support;
