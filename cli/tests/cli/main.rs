//! Tests of the `gak` binary, run as a user runs it.

mod agent;
mod calibrate;
mod config;
mod doctor;
mod harness;
mod keygen;
mod lab;
mod perf;
mod pubsub;
mod queueing;
mod replay;
mod tools;
