//! The crate's behaviour, through its public interface. Every random case follows from its seed.

mod algorithms;
mod cover;
mod exhaustive;
mod files;
mod maps;
mod properties;
mod queueing;
mod sets;
mod support;
