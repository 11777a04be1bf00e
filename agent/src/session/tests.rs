//! Two sessions joined by a link on virtual time.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};
use gak::{NodeId, Tag};
use gak_interest::retained::{Fields, Header};

use super::*;
use crate::{Picture, wire};

const DELAY: Duration = Duration::from_millis(60);
const STEP: Duration = Duration::from_millis(5);

struct Pair {
    start: Instant,
    now: Instant,
    sides: [Session; 2],
    /// Bytes on their way from each side, with their times of arrival.
    flying: [VecDeque<(Instant, Vec<u8>)>; 2],
    bytes_per_second: f64,
    /// What side 1 has taken from side 0.
    commands: Vec<Bytes>,
    records: Vec<(Duration, Entity)>,
    plain: usize,
    picture: Picture,
}

impl Pair {
    fn new(view: View) -> Self {
        let (now, (sides, flying, commands, records, picture)) =
            (Instant::now(), Default::default());
        let mut pair = Self {
            start: now,
            now,
            sides,
            flying,
            bytes_per_second: 1e9,
            commands,
            records,
            plain: 0,
            picture,
        };
        pair.sides[0].set_view(view, now);
        pair.reconnect();
        pair
    }

    fn reconnect(&mut self) {
        self.flying = Default::default();
        self.sides.iter_mut().for_each(|side| _ = side.attach(2 * DELAY, self.now));
    }

    fn elapsed(&self) -> Duration {
        self.now - self.start
    }

    fn run(&mut self, time: Duration) {
        for _ in 0..time.div_duration_f64(STEP).round() as u32 {
            self.now += STEP;
            for from in 0..2 {
                let mut out = Vec::new();
                self.sides[from].transmit(self.now, &mut out);
                let free =
                    self.flying[from].back().map_or(self.now, |(at, _)| *at).max(self.now + DELAY);
                let arrival =
                    free + Duration::from_secs_f64(out.len() as f64 / self.bytes_per_second);
                self.flying[from].push_back((arrival, out));
                while let Some((_, bytes)) =
                    self.flying[from].pop_front_if(|(at, _)| *at <= self.now)
                {
                    self.deliver(1 - from, BytesMut::from(&bytes[..]));
                }
            }
        }
    }

    fn deliver(&mut self, to: usize, mut bytes: BytesMut) {
        while let Some((frame, size)) = wire::take(&mut bytes).unwrap() {
            match &frame {
                Frame::Reliable { number, message }
                    if !self.sides[to].receipts.is_repeat(*number) =>
                {
                    self.sides[to].receipts.take(*number, Receipt::Known(Fate::Applied));
                    self.commands.push(message.payload.clone());
                }
                Frame::Update(message) => match Entity::parse(message, 0) {
                    Some(record) => {
                        self.picture.apply(&record);
                        self.records.push((self.elapsed(), record));
                    }
                    None => self.plain += 1,
                },
                _ => {}
            }
            self.sides[to].took(&frame, size, self.now);
        }
    }

    fn show(&mut self, id: u64, edit: impl FnOnce(&mut Fields)) -> Entity {
        let mut fields = Fields::default();
        fields.time_us = self.elapsed().as_micros() as u64;
        edit(&mut fields);
        let (mut header, mut payload) = (Header::new(id, 1, NodeId(1)), Vec::new());
        header.fields = Some(fields);
        header.write(&mut payload);
        payload.resize(144, 0);
        let entity = Entity::parse(&message(payload), 0).unwrap();
        self.sides[0].show(&entity, self.now);
        entity
    }

    fn count(&self, id: u64) -> usize {
        self.records.iter().filter(|(_, record)| record.id() == id).count()
    }

    /// How old the oldest entity of the picture is.
    fn staleness(&self) -> Duration {
        let times = self.picture.iter().map(|entity| entity.header().fields.unwrap().time_us);
        self.elapsed() - Duration::from_micros(times.min().unwrap())
    }
}

fn message(payload: impl Into<Bytes>) -> Message {
    Message { tag: Tag(1), from: NodeId(1), payload: payload.into() }
}

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[test]
fn a_command_is_never_taken_twice_and_applied_means_taken() {
    for seed in 0..20 {
        let (mut random, mut pair) = (fastrand::Rng::with_seed(seed), Pair::new(View::new()));
        let restarts = seed % 2 == 1;
        for command in 1..=200_u64 {
            let number = pair.sides[0].send_reliable(message(command.to_string()), pair.now);
            assert_eq!(number, command);
            pair.run(ms(random.u64(0..40)));
            match random.u8(..20) {
                0 if restarts => {
                    pair.sides[1] = Session::default();
                    pair.sides[0].restart();
                    pair.reconnect();
                }
                1..3 => pair.reconnect(),
                _ => {}
            }
        }
        pair.run(ms(1000));

        let taken: Vec<u64> =
            pair.commands.iter().map(|c| str::from_utf8(c).unwrap().parse().unwrap()).collect();
        assert!(taken.is_sorted_by(|a, b| a < b), "seed {seed}");
        let fates: Vec<_> =
            (1..=200).map(|n| (n, pair.sides[0].log.fates.of(n).unwrap())).collect();
        assert!(fates.iter().all(|(n, fate)| *fate == Fate::Unknown || taken.contains(n)));
        assert_eq!(fates.iter().any(|(_, fate)| *fate == Fate::Unknown), restarts, "seed {seed}");
    }
}

#[test]
fn the_default_view_sends_every_update() {
    let mut pair = Pair::new(View::new());
    (0..100).for_each(|_| _ = pair.show(1, |_| {}));
    pair.run(ms(100));
    assert_eq!(pair.count(1), 100);
}

#[test]
fn a_rate_limit_keeps_the_latest_value_and_far_entities_are_thinned_more() {
    let mut pair = Pair::new(View::new().max_rate(5.0).thin("x > 1000".parse().unwrap(), 1.0));
    for step in 0..1000 {
        pair.show(1, |fields| fields.position[0] = step.into());
        pair.show(2, |fields| fields.position[0] = 5000.0);
        pair.run(ms(10));
    }
    pair.run(ms(1500));
    assert_eq!((pair.count(1), pair.count(2)), (51, 11));
    assert_eq!(pair.picture.get(1).unwrap().header().fields.unwrap().position[0], 999.0);
}

#[test]
fn an_entity_that_stops_passing_the_filter_leaves_the_picture() {
    let mut pair = Pair::new(View::new().filter("x < 10".parse().unwrap()));
    for (x, is_shown) in [(20.0, false), (5.0, true), (15.0, false), (16.0, false), (9.0, true)] {
        pair.show(1, |fields| fields.position[0] = x);
        pair.run(ms(100));
        assert_eq!(pair.picture.get(1).is_some(), is_shown, "at {x}");
    }
    assert_eq!(pair.count(1), 3);
}

#[test]
fn a_contract_keeps_wandering_entities_within_its_bound() {
    let (mut random, mut pair) =
        (fastrand::Rng::with_seed(1), Pair::new(View::new().error_bound(5.0)));
    let (mut at, mut heading, mut truth) = ([0.0; 3], 0.0_f64, Vec::new());
    for _ in 0..2000 {
        heading += (random.f64() - 0.5) * 0.2;
        let velocity = [20.0 * heading.cos(), 20.0 * heading.sin(), 0.0];
        truth.push(pair.show(1, |f| (f.position, f.velocity) = (at, velocity.map(|v| v as f32))));
        at = [0, 1, 2].map(|i| at[i] + velocity[i] * 0.1);
        pair.run(ms(100));
    }
    for fields in truth.iter().map(|entity| entity.header().fields.unwrap()) {
        let by = Duration::from_micros(fields.time_us) + DELAY + 2 * STEP;
        let (_, known) = pair.records.iter().rfind(|(arrived, _)| *arrived <= by).unwrap();
        let [x, y, _] = known.position_at(fields.time_us).unwrap();
        assert!((x - fields.position[0]).hypot(y - fields.position[1]) <= 5.0);
    }
    assert!(pair.count(1) < 200, "{} of 2000 were sent", pair.count(1));
}

#[test]
fn a_turn_within_the_bound_is_still_sent_if_no_update_follows() {
    let mut pair = Pair::new(View::new().error_bound(10.0));
    pair.show(1, |_| {});
    pair.show(1, |fields| fields.velocity[0] = 5.0);
    pair.run(ms(1900));
    assert_eq!(pair.count(1), 1);
    pair.run(ms(200));
    assert_eq!(pair.count(1), 2);
}

#[test]
fn a_contract_holds_back_nothing_but_motion() {
    let mut pair = Pair::new(View::new().error_bound(10.0));
    for kind in [1, 1, 2] {
        pair.show(1, |fields| fields.kind = kind);
    }
    pair.show(1, |fields| (fields.kind, fields.position[0]) = (2, f64::NAN));
    pair.run(ms(100));
    assert_eq!(pair.count(1), 3);
}

#[test]
fn ten_times_the_budget_loses_nothing_urgent_and_starves_nobody() {
    let mut pair = Pair::new(View::new().budget(20_000));
    for round in 0..200 {
        (0..65).for_each(|id| {
            _ = pair.show(id, |fields| fields.priority = if id < 5 { 100 } else { 0 })
        });
        if round % 2 == 0 {
            pair.show(1000, |fields| fields.priority = 200);
        }
        pair.run(ms(50));
        assert!(round < 30 || pair.staleness() < ms(1000), "{:?}", pair.staleness());
    }
    pair.run(ms(100));
    assert_eq!((pair.count(1000), pair.picture.len()), (100, 66));
    assert!(pair.sides[0].counts.bytes_sent <= 20_000 * 102 / 10);
}

#[test]
fn spare_budget_goes_to_the_higher_priority() {
    let mut pair = Pair::new(View::new().budget(20_000));
    for _ in 0..200 {
        (0..30).for_each(|id| _ = pair.show(id, |fields| fields.priority = u8::from(id < 10)));
        pair.run(ms(50));
    }
    assert!(pair.count(0) > 2 * pair.count(29) && pair.count(29) >= 15);
}

#[test]
fn a_flood_of_plain_updates_does_not_starve_entities() {
    let mut pair = Pair::new(View::new().budget(20_000));
    for _ in 0..100 {
        (0..100).for_each(|_| pair.sides[0].send_plain(message(vec![0; 144]), pair.now));
        (0..100).for_each(|id| _ = pair.show(id, |_| {}));
        pair.run(ms(50));
    }
    assert!(pair.plain.abs_diff(pair.records.len()) < 30 && pair.plain > 200);
    assert!(pair.sides[0].counts.dropped > 5000);
}

#[test]
fn a_link_slower_than_the_traffic_stays_current_without_a_budget() {
    let mut pair = Pair::new(View::new());
    pair.bytes_per_second = 50_000.0;
    for _ in 0..200 {
        (0..100).for_each(|id| _ = pair.show(id, |_| {}));
        pair.run(ms(50));
    }
    assert!(pair.staleness() < ms(1200), "{:?}", pair.staleness());
    assert!(pair.sides[1].counts.bytes_received > 450_000, "the link is kept full");
}
