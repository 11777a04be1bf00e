use std::time::Duration;

use gak_bench_cluster::{Behaviour, Movement, Paintball, Placement, Role, Tracing};

fn rules(change: impl FnOnce(&mut Paintball)) -> Paintball {
    let mut rules = Paintball::default();
    (rules.entities, rules.hosts, rules.unit_size, rules.side_m) = (200, 4, 10, 20_000.0);
    change(&mut rules);
    rules
}

#[test]
fn the_seed_decides_the_game() {
    let trace = |seed| {
        let movement = Movement::Paintball(rules(|rules| rules.seed = seed));
        movement.trace(&Tracing::default(), Some(3)).unwrap()
    };
    assert_eq!(trace(1), trace(1));
    assert_ne!(trace(1), trace(2));
    assert_eq!(trace(1).updates(), 600);
}

#[test]
fn every_kind_of_entity_comes_in_the_number_asked_for() {
    let game =
        rules(|rules| (rules.entities, rules.fast, rules.wide) = (203, 0.1, 3)).start().unwrap();
    let count = |role| game.entities().iter().filter(|entity| entity.role == role).count();
    assert_eq!((count(Role::Fast), count(Role::Sensor)), (20, 3));
    assert_eq!(count(Role::Hunter) + count(Role::Hunted), 180);
}

#[test]
fn hosts_take_units_or_single_entities_in_turn() {
    let hosts = |placement| {
        let game = rules(|rules| rules.placement = placement).start().unwrap();
        game.entities()[8..12].iter().map(|entity| entity.host).collect::<Vec<_>>()
    };
    assert_eq!(hosts(Placement::Unit), [0, 0, 1, 1]);
    assert_eq!(hosts(Placement::RoundRobin), [0, 1, 2, 3]);
}

#[test]
fn hunters_catch_the_hunted_and_nobody_leaves_the_field() {
    let catches = |behaviour| {
        let rules = rules(|rules| (rules.behaviour, rules.fast) = (behaviour, 0.05));
        let (mut game, mut caught) = (rules.start().unwrap(), false);
        for _ in 0..400 {
            game.step(Duration::from_secs(5));
            let mut coordinates = game.entities().iter().flat_map(|entity| [entity.x, entity.y]);
            assert!(coordinates.all(|metres| (0.0..=rules.side_m).contains(&metres)));
            // Nothing else stops a unit.
            caught |= game.entities().iter().any(|entity| entity.velocity == [0.0; 2]);
        }
        caught
    };
    assert!(catches(Behaviour::Chase));
    assert!(!catches(Behaviour::Wander));
}

#[test]
fn a_rule_out_of_range_is_named() {
    let error =
        |rules| Movement::Paintball(rules).trace(&Tracing::default(), Some(100)).unwrap_err();
    let message = error(rules(|rules| rules.fast = f64::NAN)).to_string();
    assert_eq!(message, "the share of fast movers must be from 0 to 1, not NaN");
    assert!(error(rules(|rules| rules.entities = 4_000_000)).to_string().contains("limit of"));
}
