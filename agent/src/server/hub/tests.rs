//! What the hub does with frames that the client library would never send.

use bytes::BytesMut;
use gak::Tag;
use gak_interest::retained::{Fields, Header};

use super::members::Caller;
use super::*;
use crate::wire::{self, Hello, Interest, MAX_RANGES, Message};
use crate::{Fate, Identity, Rights, View};

struct Bench {
    hub: Hub,
    now: Instant,
    seat: Option<u64>,
}

type Link = (u64, Attachment);

impl Bench {
    fn new() -> Self {
        let limits =
            Limits { sessions: 2, updates_per_second: 100, linger: Duration::from_secs(60) };
        let mut hub = Hub::new(true, limits);
        hub.cluster.as_mut().unwrap().node = Some(NodeId(9));
        Self { hub, now: Instant::now(), seat: None }
    }

    fn admit(&mut self, name: &str, resume: Option<u64>) -> Result<Link, Frame> {
        let rights = Rights::parse("1-5", "5").unwrap();
        let identity =
            Identity { name: name.into(), fingerprint: name.into(), rights, revoked: false };
        let address = ([127, 0, 0, 1], 1).into();
        let caller = Caller { address, transport: Transport::Quic, round_trip: Duration::ZERO };
        let admitted = self.hub.admit(
            &identity,
            &Hello { resume, seat: self.seat, link: false },
            caller,
            self.now,
        );
        admitted.map(|(welcome, attachment)| (welcome.session, attachment))
    }

    fn send(&mut self, (id, on): &Link, frame: Frame) -> Result<Step, Failure> {
        self.hub.receive((*id, on), (&frame, 1), self.now)
    }

    fn subscribe(&mut self, link: &Link, join: TagSet) -> Result<Step, Failure> {
        self.send(
            link,
            Frame::Interest(Interest { revision: 1, afresh: true, join, leave: TagSet::new() }),
        )
    }

    fn frames(&mut self, (id, on): &Link) -> Vec<Frame> {
        let mut out = Vec::new();
        self.hub.session(*id, on).unwrap().transmit(self.now, &mut out);
        let mut bytes = BytesMut::from(&out[..]);
        std::iter::from_fn(|| wire::take(&mut bytes).unwrap()).map(|(frame, _)| frame).collect()
    }

    fn tags_sent(&mut self, link: &Link) -> Vec<u64> {
        let tag =
            |frame| if let Frame::Update(message) = frame { Some(message.tag.0) } else { None };
        self.frames(link).into_iter().filter_map(tag).collect()
    }

    fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.hub.tick(self.now);
    }
}

fn record(tag: u64, entity: u64, force: u8) -> Message {
    let (mut header, mut payload) = (Header::new(entity, 1, NodeId(1)), Vec::new());
    header.fields.insert(Fields::default()).force = force;
    header.write(&mut payload);
    Message { tag: Tag(tag), from: NodeId(1), payload: payload.into() }
}

fn text(tag: u64) -> Message {
    Message { tag: Tag(tag), from: NodeId(1), payload: "text".into() }
}

fn denial(frames: &[Frame]) -> &str {
    frames
        .iter()
        .find_map(|frame| if let Frame::Denied(why) = frame { Some(why) } else { None })
        .unwrap()
}

#[test]
fn a_lapsed_filter_fails_open_but_only_within_the_rights() {
    let mut bench = Bench::new();
    let link = bench.admit("relay", None).unwrap();
    let view = Box::new(View::new().filter("force == 1".parse().unwrap()));
    bench.send(&link, Frame::View { view, lease_ms: Some(6000) }).unwrap();
    bench.subscribe(&link, TagSet::from_iter([Tag(0)..=Tag(9)])).unwrap();
    assert_eq!(
        denial(&bench.frames(&link)),
        "no right to read tags 0, 6-9; this identity may read: 1-5"
    );

    for message in [record(1, 1, 1), record(2, 2, 2), record(8, 3, 1), text(8)] {
        bench.hub.take_from_cluster(&message, false, bench.now);
    }
    bench.wait(5);
    assert_eq!(bench.tags_sent(&link), [1]);
    bench.wait(2);
    assert_eq!(bench.tags_sent(&link), [2]);
}

#[test]
fn a_command_outside_the_rights_is_refused_in_its_turn() {
    let mut bench = Bench::new();
    let link = bench.admit("pilot", None).unwrap();
    // The last would move an entity off a tag that is not the caller's to write.
    bench.hub.take_from_cluster(&record(1, 77, 0), false, bench.now);
    for (number, message) in (1..).zip([text(5), text(4), record(5, 77, 0)]) {
        bench.send(&link, Frame::Reliable { number, message }).unwrap();
    }
    assert_eq!(denial(&bench.frames(&link)), "no right to write tag 1; this identity may write: 5");
    assert_eq!(bench.hub.take_jobs(9).len(), 1);

    bench.hub.settle_jobs(1, Fate::Applied);
    let settled = |through, fate| Frame::Settled { through, fate };
    assert_eq!(bench.frames(&link), [settled(1, Fate::Applied), settled(3, Fate::Refused)]);
}

#[test]
fn a_session_resumes_only_for_its_own_identity_and_only_on_one_connection() {
    let mut bench = Bench::new();
    let first = bench.admit("pilot", None).unwrap();
    assert_ne!(bench.admit("other", Some(first.0)).unwrap().0, first.0);
    assert_eq!(bench.admit("pilot", Some(first.0)).unwrap().0, first.0);
    assert!(bench.send(&first, Frame::Update(text(5))).is_err());
}

#[test]
fn a_full_agent_refuses_but_an_absent_session_gives_way() {
    let mut bench = Bench::new();
    let (away, _here) = (bench.admit("a", None).unwrap(), bench.admit("b", None).unwrap());
    let reason = "the agent is at its limit of 2 controllers".to_owned();
    assert_eq!(bench.admit("c", None).err(), Some(Frame::Refused { reason, for_good: false }));

    bench.send(&away, Frame::Taken(0)).unwrap();
    bench.hub.detach(away.0, &away.1, bench.now);
    assert_eq!(bench.hub.stats().peers.len(), 2);
    assert!(bench.admit("c", None).is_ok());
}

#[test]
fn an_expired_session_takes_its_subscriptions_and_entities_with_it() {
    let mut bench = Bench::new();
    let link = bench.admit("pilot", None).unwrap();
    bench.subscribe(&link, TagSet::from_iter([Tag(3)])).unwrap();
    bench.send(&link, Frame::Update(record(5, 1, 0))).unwrap();
    bench.hub.detach(link.0, &link.1, bench.now);
    for (seconds, left) in [(59, 1), (2, 0)] {
        bench.wait(seconds);
        let (tags, _) = bench.hub.cluster.as_mut().unwrap().subscribe.take().unwrap();
        assert_eq!((tags.len(), bench.hub.stats().entities), (left, left as usize));
    }
}

#[test]
fn the_session_of_a_relays_last_run_does_not_linger() {
    for is_noticed_first in [true, false] {
        let mut bench = Bench { seat: Some(1), ..Bench::new() };
        let crashed = bench.admit("relay", None).unwrap();
        bench.subscribe(&crashed, TagSet::from_iter([Tag(3)])).unwrap();
        if is_noticed_first {
            bench.hub.detach(crashed.0, &crashed.1, bench.now);
        }
        bench.admit("relay", None).unwrap();
        bench.hub.detach(crashed.0, &crashed.1, bench.now);
        bench.wait(0);
        assert_eq!(bench.hub.stats().peers.iter().map(|peer| peer.tags).collect::<Vec<_>>(), [0]);
    }
}

#[test]
fn limits_on_rate_ranges_and_views_hold_at_the_agent() {
    let mut bench = Bench::new();
    let link = bench.admit("pilot", None).unwrap();
    let taken =
        (0..500).filter(|_| matches!(bench.send(&link, Frame::Update(text(5))), Ok(Step::Taken)));
    assert_eq!(taken.count(), 101);

    let scattered = (0..=MAX_RANGES as u64).map(|n| Tag(2 * n)).collect();
    assert!(matches!(bench.subscribe(&link, scattered), Err(Failure::Refused(_))));
    let view = Box::new(View::new().max_rate(f64::NAN));
    assert!(matches!(
        bench.send(&link, Frame::View { view, lease_ms: None }),
        Err(Failure::Refused(_))
    ));
}

#[test]
fn frames_that_pile_up_behind_an_unsettled_command_are_held_back() {
    let mut bench = Bench::new();
    let link = bench.admit("pilot", None).unwrap();
    bench.send(&link, Frame::Reliable { number: 1, message: text(5) }).unwrap();
    let is_held = |bench: &mut Bench, number| {
        matches!(bench.send(&link, Frame::Lost { number, count: None }), Ok(Step::Again(_)))
    };
    let held = (2..2_000_000).find(|&number| is_held(&mut bench, number)).unwrap();
    bench.hub.settle_jobs(1, Fate::Applied);
    assert!(!is_held(&mut bench, held));
}
