//! The UDP, simulated and sealed fabrics, on loopback.

mod multicast;
mod sim;
mod support;
