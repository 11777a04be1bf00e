use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gak_channels::{Destination, Fabric, Transmit};
use gak_fabrics::FabricOptions;

/// The options of a cluster that nobody else is in.
pub(crate) fn options() -> FabricOptions {
    let mut options = FabricOptions::default();
    options.cluster = format!("test-{:x}", fastrand::u64(..));
    // Another cluster may take over one of the well-known ports, but hardly an ephemeral one.
    options.port = Some(0);
    options
}

pub(crate) fn open(options: &FabricOptions) -> Arc<dyn Fabric> {
    gak_fabrics::open(options).unwrap()
}

pub(crate) fn open_all(options: &FabricOptions, hosts: usize) -> Vec<Arc<dyn Fabric>> {
    (0..hosts).map(|_| open(options)).collect()
}

pub(crate) fn socket_address(host: &dyn Fabric) -> SocketAddr {
    let [a, b, c, d, high, low] = host.address().as_bytes().try_into().unwrap();
    ([a, b, c, d], u16::from_be_bytes([high, low])).into()
}

pub(crate) fn send(host: &dyn Fabric, to: Destination<'_>, bytes: &[u8]) {
    assert_eq!(host.send(&[Transmit::one(to, bytes)]), 1);
}

/// What arrives within a millisecond.
pub(crate) fn poll(host: &dyn Fabric) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    let mut keep = |received: gak_channels::Received<'_>| {
        all.extend(received.datagrams().map(<[u8]>::to_vec));
    };
    while host.receive(Duration::from_millis(1), &mut keep) > 0 {}
    all
}

/// Waits for at least `count` datagrams.
pub(crate) fn receive(host: &dyn Fabric, count: usize) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    until(|| {
        all.extend(poll(host));
        all.len() >= count
    });
    all
}

#[track_caller]
pub(crate) fn until(mut done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !done() {
        assert!(Instant::now() < deadline, "timed out");
    }
}

pub(crate) fn dropped(host: &dyn Fabric, reason: &str) -> u64 {
    host.drops().iter().find(|(name, _)| *name == reason).expect(reason).1
}
