//! What fabrics read from other hosts. The first byte picks the kind.
//!
//! Parsers that their crate keeps private are compiled in here from their own files.
#![no_main]
#![allow(dead_code, reason = "only the parsers of those files are used")]

#[path = "../../fabrics/src/shm/bell.rs"]
mod bell;
#[path = "../../fabrics/src/shm/copier.rs"]
mod copier;
#[path = "../../fabrics/src/shm/hello.rs"]
mod hello;
#[path = "../../fabrics/src/shm/latch.rs"]
mod latch;
#[path = "../../fabrics/src/verbs/name.rs"]
mod name;
#[path = "../../fabrics/src/shm/ring.rs"]
mod ring;
#[path = "../../fabrics/src/shm/segment.rs"]
mod segment;
#[path = "../../fabrics/src/rdma/wire.rs"]
mod wire;

use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{self, Ordering::Relaxed};
use std::time::Duration;

use gak_channels::{Destination, Time, Transmit};
use gak_fabrics::sim::{Network, Preset};
use gak_fabrics::{Key, parse_peer, seal};

libfuzzer_sys::fuzz_target!(|input: &[u8]| match input {
    [b'a', bytes @ ..] => gak_fabrics::fuzz(bytes),
    [b'v', bytes @ ..] => assert!(name::Name::decode(bytes).is_none_or(|n| n.encode() == bytes)),
    [b'h', bytes @ ..] => greet(bytes),
    [b'l', bytes @ ..] => read_lane(bytes),
    [b'm', bytes @ ..] =>
        _ = wire::read_message(*b"gak", bytes).map(|(_, all)| all.datagrams().count()),
    [b'n', bytes @ ..] => assert!(wire::Notice::decode(bytes).is_none_or(|n| n.encode() == bytes)),
    [b's', bytes @ ..] => forge(bytes),
    [b'p', bytes @ ..] => drop(parse_peer(&String::from_utf8_lossy(bytes))),
    _ => {}
});

/// A stranger sends the bytes as they are, and then laid over a frame that it has overheard.
fn forge(bytes: &[u8]) {
    let key = Key::parse(format!("gak-key-1:{:064}", 0).as_bytes()).unwrap();
    let network = Network::new(Preset::ethernet(1), 1);
    let [sender, receiver] = [(); 2].map(|()| seal(network.attach(), &key, "fuzz").unwrap());
    let (stranger, to) = (network.attach(), receiver.address());
    sender.send(&[Transmit::one(Destination::Host(&stranger.address()), b"private")]);
    let mut frame = Vec::new();
    stranger.receive(Duration::from_millis(1), &mut |received| frame = received.bytes.to_vec());
    frame.iter_mut().zip(bytes).for_each(|(byte, change)| *byte ^= change);
    stranger.send(&[bytes, &frame].map(|bytes| Transmit::one(Destination::Host(&to), bytes)));

    // A timeout of zero would not move the virtual clock, and a longer one may wait in real time.
    while network.next_arrival() != Time::NEVER {
        for host in [&receiver, &sender] {
            let in_flight = network.next_arrival() != Time::NEVER;
            let timeout = Duration::from_millis(in_flight.into());
            host.receive(timeout, &mut |_| panic!("a forgery got through"));
        }
    }
}

/// A shared-memory hello, which lacks its segment and so must be refused.
fn greet(bytes: &[u8]) {
    let (mut near, far) = UnixStream::pair().unwrap();
    near.write_all(&bytes[..bytes.len().min(4096)]).unwrap();
    drop(near);
    assert!(!matches!(hello::Hello::receive(far.as_fd()), Ok(Some(_))));
}

/// A lane of a shared segment, as a broken writer might leave it.
fn read_lane(bytes: &[u8]) {
    let (segment, _file) = segment::Segment::create().unwrap();
    let slots = (0..16).flat_map(|index| segment.slot(0, index));
    let words = [segment.label(0, 0), segment.label(0, 1), segment.claimed()];
    for (word, value) in words.into_iter().chain(slots).zip(bytes.as_chunks().0) {
        word.store(u64::from_le_bytes(*value), Relaxed);
    }
    let (mut reader, mut buffer) = (ring::Reader::new(0), vec![0; 1 << 16]);
    for _ in 0..16 {
        if let ring::Read::Copied { len, segment } = reader.read(&segment, &mut buffer) {
            assert!(len <= buffer.len() && segment > 0);
        }
    }
}
