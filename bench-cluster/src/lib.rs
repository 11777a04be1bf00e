//! Workloads, simulated and physical clusters, and reports for gak.
