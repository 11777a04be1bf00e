//! One module for each subcommand, with its `Args` and its `run`.

pub(crate) mod completions;
pub(crate) mod config;
pub(crate) mod doctor;
pub(crate) mod keygen;
pub(crate) mod trace;
