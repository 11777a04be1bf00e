//! The real node code on a simulated network with faults, on virtual time.
//!
//! `GAK_SEEDS=0..10000` picks the seeds of the random runs, and one seed repeats its run exactly.

mod chaos;
mod checker;
mod cluster;
mod healing;
mod membership;
mod reliable;
mod shuffle;
