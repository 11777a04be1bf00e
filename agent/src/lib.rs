//! WAN agents and the DIS gateway for gak clusters.

pub mod dis;
