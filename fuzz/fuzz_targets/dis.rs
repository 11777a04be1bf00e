//! DIS traffic, a gateway's envelopes, and packet captures. The first byte picks the kind.
#![no_main]

use std::time::Duration;

use gak::{NodeId, Tag};
use gak_agent::dis::{Options, Router, Selection, convert};

const RANGE_M: f64 = 5000.0;

libfuzzer_sys::fuzz_target!(|input: &[u8]| match input {
    [b'c', capture @ ..] => drop(convert(capture, &Options::new(RANGE_M), Selection::default())),
    [b'd', datagram @ ..] => relay(datagram),
    [b'e', envelope @ ..] => _ = router(1).downlink(Tag(0), envelope, |_, _| {}),
    _ => {}
});

fn router(id: u64) -> Router {
    Router::new(NodeId(id), Options::new(RANGE_M)).unwrap()
}

/// Two gateways take the same datagram, so each has entities that want what the other publishes.
fn relay(datagram: &[u8]) {
    let (mut near, mut far) = (router(1), router(2));
    far.uplink(Duration::ZERO, datagram, |_, _| {});
    far.tick(Duration::ZERO);
    near.uplink(Duration::ZERO, datagram, |tag, update| {
        if let Some(pdu) = far.downlink(tag, update, |_, _| {}) {
            assert!(datagram.windows(pdu.len()).any(|part| part == pdu), "a PDU was altered");
        }
    });
    far.tick(Duration::from_secs(3600));
}
