//! One module for each subcommand, with its `Args` and its `run`.

pub(crate) mod completions;
pub(crate) mod config;
pub(crate) mod doctor;
pub(crate) mod keygen;
pub(crate) mod trace;
pub(crate) mod bench_cluster;
pub(crate) mod compare;
pub(crate) mod demo;
pub(crate) mod replay;
pub(crate) mod sim;
