//! One module for each subcommand, with its `Args` and its `run`.

pub(crate) mod agent;
pub(crate) mod bench_cluster;
pub(crate) mod calibrate;
pub(crate) mod compare;
pub(crate) mod completions;
pub(crate) mod config;
pub(crate) mod demo;
pub(crate) mod dis;
pub(crate) mod dis_trace;
pub(crate) mod doctor;
pub(crate) mod keygen;
pub(crate) mod perf;
pub(crate) mod play;
pub(crate) mod publish;
pub(crate) mod queueing;
pub(crate) mod record;
pub(crate) mod replay;
pub(crate) mod sim;
pub(crate) mod subscribe;
pub(crate) mod swap;
pub(crate) mod top;
pub(crate) mod trace;
