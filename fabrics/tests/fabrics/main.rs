//! Every fabric, within one machine.

mod multicast;
#[cfg(feature = "rdma")]
mod rdma;
mod sealed;
mod shm;
mod shm_processes;
mod sim;
mod support;
