use crate::harness::run;

#[test]
fn the_published_experiment_runs_thirty_sets_and_repeats() {
    let table = run(&["queueing"]).success();
    assert_eq!(table.matches(" of 30").count(), 4, "{table}");
    assert_eq!(run(&["queueing"]).success(), table);
    assert_ne!(run(&["queueing", "--seed", "2"]).success(), table);
}

#[test]
fn a_users_own_connections_are_judged() {
    let output =
        run(&["queueing", "--connection", "0:1,2:5", "--link", "2:0:110", "--json"]).success();
    let report: serde_json::Value = serde_json::from_str(&output).unwrap();
    assert_eq!(report["sets"][0]["loc"]["delivery_ms"], 80.0);
    assert_eq!(report["sets"][0]["broadcast"]["extraneous"], 350);
}

#[test]
fn a_bad_connection_is_explained() {
    assert!(run(&["queueing", "--connection", "0:1"]).failure().contains("such as 0:1,2,3:20"));
    assert!(run(&["queueing", "--connection", "0:12:5"]).failure().contains("names host 12"));
}
