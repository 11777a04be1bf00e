//! WAN agents and the DIS gateway for gak clusters.
