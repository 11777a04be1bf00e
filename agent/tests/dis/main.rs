//! The DIS gateway: its routing, its sockets, and captures.

mod bundles;
mod captures;
mod exercise;
mod pdus;
mod routing;
mod sockets;
