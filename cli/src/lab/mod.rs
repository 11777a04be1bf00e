//! Flags and tables that the laboratory's commands share.

pub(crate) mod workload;
