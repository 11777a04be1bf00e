use std::time::Duration;

use fastrand::Rng;
use gak_agent::dis::Options;
use gak_interest::Point;

use crate::exercise::{Exercise, RANGE_M, simulator, viewer};
use crate::pdus::*;

const NOBODY: [usize; 0] = [];

/// Simulator n has entity n01. Simulators 0 and 1 are together, 2 and 3 are 200 km east of them,
/// and 4 is far from both.
fn five_simulators() -> Exercise {
    let mut exercise = Exercise::new(vec![simulator(); 5]);
    for (host, metres) in (0..).zip([0.0, 1e3, 200e3, 201e3, 900e3]) {
        exercise.send(host.into(), &state(host * 100 + 1, east(metres)));
    }
    exercise
}

#[test]
fn entity_state_goes_to_those_in_range_in_every_version() {
    let mut exercise = five_simulators();
    for version in 5..=7 {
        assert_eq!(exercise.hearers(0, with(state(1, east(0.0)), 0, &[version])), [1]);
    }
    assert_eq!(exercise.hearers(0, state_update(2, east(195.5e3))), [2]);
    assert_eq!(exercise.hearers(0, state(3, east(100e3))), NOBODY);
    assert_eq!(exercise.hearers(0, state(4, Point::geodetic(0.0, 0.0, 200e3))), NOBODY);
}

#[test]
fn effects_go_once_to_their_own_place_and_to_the_targets() {
    let mut exercise = five_simulators();
    assert_eq!(exercise.hearers(0, fire(1, 201, east(0.0))), [1, 2, 3]);
    assert_eq!(exercise.hearers(0, detonation(1, 201, east(900e3))), [2, 3, 4]);
    assert_eq!(exercise.hearers(0, fire(1, 101, east(0.0))), [1]);
    assert_eq!(exercise.hearers(0, fire(1, 999, east(0.0))), [1]);
    exercise.send(0, &state(2, east(900e3)));
    assert_eq!(exercise.hearers(0, fire(1, 2, east(0.0))), [1, 4]);
}

#[test]
fn radio_traffic_keeps_to_its_net() {
    let mut scanner = simulator();
    scanner.nets_hz = vec![30_025_000];
    let mut exercise = Exercise::new([simulator(), simulator(), simulator(), scanner]);
    assert_eq!(exercise.hearers(0, signal(1)), [1, 2, 3], "its net is not yet known");
    exercise.send(1, &transmitter(101, 30_001_000));
    exercise.send(2, &transmitter(201, 30_025_000));
    assert_eq!(exercise.hearers(0, transmitter(1, 30_000_000)), [1]);
    assert_eq!(exercise.hearers(0, signal(1)), [1]);

    assert_eq!(exercise.hearers(0, transmitter(1, 30_025_000)), [1, 2, 3]);
    assert_eq!(exercise.hearers(0, signal(1)), [2, 3]);
    assert_eq!(exercise.hearers(1, signal(101)), NOBODY);
    exercise.wait(145);
    assert_eq!(exercise.hearers(0, transmitter(1, 30_025_000)), [3]);
}

#[test]
fn what_cannot_be_placed_goes_to_all() {
    let mut exercise = five_simulators();
    let nowhere = state(9, Point([f64::NAN, 0.0, 0.0]));
    for pdu in
        [comment(), pdu(137, 280), pdu(1, 40), pdu(25, 12), nowhere, with(pdu(1, 144), 0, &[9])]
    {
        assert_eq!(exercise.hearers(0, pdu), [1, 2, 3, 4]);
    }
}

#[test]
fn exercises_stay_apart() {
    let mut only_two = viewer();
    only_two.exercises = vec![2];
    let mut exercise = Exercise::new([simulator(), simulator(), simulator(), only_two, viewer()]);
    let in_two = |pdu| with(pdu, 1, &[2]);
    exercise.send(1, &state(101, east(0.0)));
    exercise.send(2, &in_two(state(101, east(0.0))));
    for pdu in [state(1, east(0.0)), fire(1, 101, east(9e5)), comment()] {
        assert_eq!(exercise.hearers(0, pdu.clone()), [1, 4]);
        assert_eq!(exercise.hearers(0, in_two(pdu)), [2, 3, 4]);
    }
}

#[test]
fn a_simulator_hears_every_exercise_until_it_speaks_and_then_follows_its_own() {
    let mut exercise = Exercise::new([simulator(), simulator()]);
    let in_exercise = |id| with(comment(), 1, &[id]);
    assert_eq!(exercise.hearers(0, in_exercise(9)), [1]);
    for (own, other) in [(1, 9), (9, 1)] {
        exercise.send(1, &in_exercise(own));
        exercise.wait(30);
        assert_eq!(exercise.hearers(0, in_exercise(own)), [1]);
        assert_eq!(exercise.hearers(0, in_exercise(other)), NOBODY);
    }
}

#[test]
fn a_viewer_hears_its_area_with_or_without_an_exercise() {
    let mut anywhere = Options::new(0.0);
    anywhere.areas = vec![(east(50e3), 20e3)];
    let mut in_one = anywhere.clone();
    in_one.exercises = vec![1];
    let mut exercise = Exercise::new([simulator(), anywhere, in_one]);
    assert_eq!(exercise.hearers(0, state(1, east(31e3))), [1, 2]);
    assert_eq!(exercise.hearers(0, state(1, east(29e3))), NOBODY);
    assert_eq!(exercise.hearers(0, with(state(1, east(31e3)), 1, &[2])), [1]);
}

#[test]
fn entities_time_out_or_are_deactivated_and_their_cells_are_left() {
    let mut brief = simulator();
    brief.timeout = Some(Duration::from_secs(3));
    for (options, own, seconds) in [
        (simulator(), moving(101, east(0.0), 1.0), 12),
        (simulator(), with(state(101, east(0.0)), 0, &[6]), 12),
        (simulator(), state(101, east(0.0)), 144),
        (brief, state(101, east(0.0)), 3),
    ] {
        let mut exercise = Exercise::new([simulator(), options]);
        exercise.send(1, &comment());
        let without_entities = exercise.subscribed[1].clone();
        exercise.send(1, &own);
        exercise.wait(seconds - 1);
        assert_eq!(exercise.hearers(0, state(1, east(0.0))), [1]);
        exercise.wait(1);
        assert_eq!(exercise.subscribed[1], without_entities);
    }

    let mut exercise = five_simulators();
    assert_eq!(exercise.hearers(1, with(state(101, east(0.0)), 85, &[0x80])), [0]);
    assert_eq!(exercise.hearers(0, state(1, east(0.0))), NOBODY);
}

#[test]
fn an_echo_or_a_second_gateway_makes_no_loop_but_a_simulator_may_repeat_itself() {
    let mut exercise = five_simulators();
    for pdu in [state(1, east(0.0)), fire(1, 101, east(0.0))] {
        assert_eq!(exercise.hearers(0, pdu.clone()), [1]);
        assert_eq!(exercise.hearers(1, pdu.clone()), NOBODY);
        assert_eq!(exercise.hearers(0, pdu), [1]);
    }
    assert_eq!(exercise.routers[1].counts().entities, 1, "an echoed entity is not its own");
}

#[test]
fn whatever_comes_within_range_has_been_heard_at_any_speed_anywhere() {
    let (mut rng, mut due, mut spared) = (Rng::with_seed(1), 0, 0);
    for _ in 0..60 {
        let (latitude, longitude) = [(90.0, 0.0), (0.0, 180.0), (-45.0, 20.0)][rng.usize(..3)];
        let meeting = Point::geodetic(latitude, longitude, 0.0);
        // Each passes near the meeting place 20 s in, and reports every 5 s from its own start.
        let mut mover = |_| {
            let speed_m_s = [0.0, 10.0, 50.0, 300.0, 1_000.0, 7_000.0][rng.usize(..6)];
            let [offset, heading] = [(); 2].map(|()| [(); 3].map(|()| rng.f64() * 2.0 - 1.0));
            let scale = speed_m_s / Point(heading).distance(Point::default());
            let along = move |i: usize, t: f64| offset[i] * 4e3 + heading[i] * scale * (t - 20.0);
            let at = move |t: u32| Point([0, 1, 2].map(|i| meeting.0[i] + along(i, t.into())));
            (at, speed_m_s, rng.u32(..5))
        };
        let movers = [0, 1].map(&mut mover);
        let (mut exercise, mut heard) = (Exercise::new([simulator(), simulator()]), [false; 2]);
        for second in 0..30 {
            for (host, (at, speed_m_s, phase)) in movers.iter().enumerate() {
                if second % 5 == *phase {
                    let pdu = moving(host as u16 * 100, at(second), *speed_m_s);
                    heard[host] = !exercise.hearers(host, pdu).is_empty();
                    spared += u32::from(!heard[host]);
                }
            }
            if second >= 10 && movers[0].0(second).distance(movers[1].0(second)) <= RANGE_M {
                assert_eq!(heard, [true; 2]);
                due += 1;
            }
        }
    }
    assert!(due > 100 && spared > 100, "{due} {spared}");
}
