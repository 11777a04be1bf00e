//! The rules that take minutes of real time, with frames and clocks made by hand.

use super::frame::{Frame, Handshake, Header, Lane, fingerprint};
use super::*;
use crate::sim::{Network, Preset};

const SECOND: u64 = 1_000_000;
const DATA: Lane = Lane::Channel(ChannelId(0));

/// A sealed host, and a sender whose frames the test writes.
struct Bench {
    network: Network,
    host: Sealed,
    sender: Arc<dyn Fabric>,
    salt: Salt,
    counter: u64,
}

fn key() -> ClusterKey {
    ClusterKey::new(&Key([1; 32]), "bench")
}

impl Bench {
    fn new() -> Self {
        let network = Network::new(Preset::ethernet(4), 1);
        let host = Sealed::new(network.attach(), key(), Instant::now()).unwrap();
        Self { sender: network.attach(), network, host, salt: [0; 12], counter: 0 }
    }

    fn frame(&mut self, lane: Lane, stamp_us: u64, plain: &[u8]) -> Vec<u8> {
        self.counter += 1;
        let (address, mut frame) = (self.sender.address(), Vec::new());
        let (salt, counter, sender) = (&self.salt, self.counter, address.as_bytes());
        key().session(salt).seal(
            &Header { salt, lane, counter, stamp_us, sender },
            plain,
            &mut frame,
        );
        frame
    }

    /// How many datagrams this one lets through.
    fn feed(&self, now_us: u64, datagram: &[u8]) -> usize {
        let (mut incoming, mut delivered) = (self.host.incoming.lock(), 0);
        incoming.tick(now_us);
        incoming.handle(now_us, datagram, &mut |_| delivered += 1);
        delivered
    }

    /// The answer to the host's latest challenge.
    fn answer(&mut self, stamp_us: u64, first_heard_us: u64) -> Vec<u8> {
        let mut answer = None;
        self.network.advance(gak_channels::Time::NEVER, |_, _, datagram| {
            let (frame, mut scratch) = (Frame::parse(datagram).unwrap(), Vec::new());
            let plain = key().session(frame.header.salt).open(&frame, &mut scratch).unwrap();
            let (to, first_heard_us) = (*frame.header.salt, Some(first_heard_us));
            answer = Some(Handshake { to, first_heard_us, ..Handshake::parse(plain).unwrap() });
        });
        let lane = Lane::Handshake(fingerprint(&self.host.address()));
        self.frame(lane, stamp_us, &answer.expect("a challenge").encode())
    }

    fn dropped(&self, reason: &str) -> u64 {
        self.host.drops().iter().find(|(name, _)| *name == reason).unwrap().1
    }
}

#[test]
fn only_frames_sealed_since_the_host_opened_are_released() {
    // The host opened at 100 s on the sender's clock, and hears of it 2 s later.
    let mut bench = Bench::new();
    for stamp_us in [99 * SECOND, 100 * SECOND - 1, 100 * SECOND, 101 * SECOND] {
        let frame = bench.frame(DATA, stamp_us, b"x");
        assert_eq!(bench.feed(2 * SECOND, &frame), 0);
    }
    let answer = bench.answer(102 * SECOND, 102 * SECOND);
    assert_eq!(bench.feed(2 * SECOND, &answer), 2);
    assert_eq!(bench.dropped("replayed"), 2);
}

#[test]
fn a_reply_survives_however_slowly_its_sender_answers() {
    let mut bench = Bench::new();
    let reply = bench.frame(DATA, 100 * SECOND, b"x");
    bench.feed(10, &reply);
    let answer = bench.answer(104 * SECOND, 100 * SECOND);
    assert_eq!(bench.feed(4 * SECOND, &answer), 1);
}

#[test]
fn an_old_frame_from_a_channel_never_seen_is_refused() {
    let mut bench = Bench::new();
    let first = bench.frame(DATA, SECOND, b"x");
    bench.feed(SECOND, &first);
    let answer = bench.answer(SECOND, 0);
    assert_eq!(bench.feed(SECOND, &answer), 1);
    let [old, late] = [2, 25].map(|s| bench.frame(Lane::Channel(ChannelId(1)), s * SECOND, b"x"));
    let new = bench.frame(DATA, 30 * SECOND, b"x");
    assert_eq!([new, old, late, first].map(|frame| bench.feed(30 * SECOND, &frame)), [1, 0, 1, 0]);
}

#[test]
fn a_forgotten_session_is_not_revived_by_its_recording() {
    let mut bench = Bench::new();
    let frame = bench.frame(DATA, SECOND, b"x");
    bench.feed(SECOND, &frame);
    let answer = bench.answer(SECOND, 0);
    assert_eq!(bench.feed(SECOND, &answer), 1);
    assert_eq!([&frame, &answer].map(|again| bench.feed(100 * SECOND, again)), [0, 0]);

    let new = bench.frame(DATA, 100 * SECOND, b"x");
    assert_eq!(bench.feed(100 * SECOND, &new), 0);
    let answer = bench.answer(100 * SECOND, 0);
    assert_eq!(bench.feed(100 * SECOND, &answer), 1);
}

#[test]
fn what_is_held_for_senders_that_never_answer_is_bounded_and_let_go() {
    let mut bench = Bench::new();
    for sender in 0..8 {
        bench.salt = [sender; 12];
        for _ in 0..100 {
            let frame = bench.frame(DATA, 0, &[0; 50_000]);
            bench.feed(0, &frame);
        }
    }
    assert_eq!(bench.dropped("unproven_sender"), 800 - (16 << 20) / 50_064);
    assert_eq!(bench.host.incoming.lock().tick(6 * SECOND), None);
    assert_eq!(bench.dropped("unproven_sender"), 800);
}

#[test]
fn no_change_to_a_frame_gets_through() {
    let mut bench = Bench::new();
    let first = bench.frame(DATA, 0, b"x");
    bench.feed(0, &first);
    let answer = bench.answer(0, 0);
    bench.feed(0, &answer);
    let frame = bench.frame(DATA, 0, b"payload");
    for at in 0..frame.len() {
        assert_eq!(bench.feed(0, &frame[..at]), 0);
        for bit in 0..8 {
            let mut changed = frame.clone();
            changed[at] ^= 1 << bit;
            assert_eq!(bench.feed(0, &changed), 0);
        }
    }
    assert_eq!(bench.dropped("unsealed") + bench.dropped("wrong_key"), 9 * frame.len() as u64);
    assert_eq!(bench.feed(0, &frame), 1);
}

#[test]
fn no_handshake_from_a_holder_of_the_key_panics() {
    let (mut bench, mut random) = (Bench::new(), fastrand::Rng::with_seed(1));
    let lane = Lane::Handshake(fingerprint(&bench.host.address()));
    let first = bench.frame(DATA, 0, b"x");
    bench.feed(0, &first);
    let answer = bench.answer(0, 0);
    let mut scratch = Vec::new();
    let genuine = key().session(&bench.salt).open(&Frame::parse(&answer).unwrap(), &mut scratch);
    for round in 0..3000_u64 {
        bench.salt[4..].copy_from_slice(&(1 + round / 4).to_le_bytes());
        let mut plain = genuine.unwrap()[..12].to_vec();
        plain.extend((0..random.usize(..18)).map(|_| random.choice([0, 0x80, 0xff]).unwrap()));
        let frame = bench.frame(lane, random.u64(..1 << 48), &plain);
        assert_eq!(bench.feed(round * 1000, &frame), 0);
    }
}
