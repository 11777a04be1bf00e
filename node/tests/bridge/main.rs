//! Real nodes, each in a process of its own, on real sockets.
//!
//! Most run in network namespaces on a snooping bridge, which needs root: see
//! `.ci/suites/bridge.sh`. Those in `measure` take long or print figures, and run only by hand.

mod closed;
mod harness;
mod healing;
mod measure;
mod networks;
mod reliable;
mod remapping;
mod strays;
