//! Agents, relays, links and their clients, on loopback.

mod chains;
mod controllers;
mod filters;
mod keys;
mod support;
