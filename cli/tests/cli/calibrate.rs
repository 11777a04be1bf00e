use gak_node::Config;

use crate::harness::run;

#[test]
fn the_table_is_a_configuration_file() {
    let place = tempfile::tempdir().unwrap();
    let path = place.path().join("costs.toml");
    for setting in ["fabric=shm", "multicast=false"] {
        let table = run(&["calibrate", "--duration", "50ms", "--set", setting]).success();
        std::fs::write(&path, &table).unwrap();
        let costs = Config::load(Some(&path)).unwrap().costs.expect(&table);
        assert!(
            costs.send_ns(1.0) > 2.0 && costs.receive_ns(1.0) > 2.0 && costs.join_ns > 0.0,
            "{table}"
        );
    }
}

#[test]
fn a_wrong_interface_is_named() {
    assert!(run(&["calibrate", "--interface", "nowhere0"]).failure().contains("nowhere0"));
}
