use std::fs;

use crate::harness::{Running, gak, run, unique_cluster, wait_for};
use crate::pubsub::{publish, subscriber};

#[test]
fn a_swap_outlasts_the_command_and_top_shows_it() {
    let cluster = unique_cluster();
    let _hosts = ["--set=name=north", "--set=name=south"]
        .map(|name| subscriber(&cluster, &["1", "--metrics", "0", name]));
    assert!(run(&["swap", "nonsense", "--cluster", &cluster]).failure().contains("round-robin"));
    assert_eq!(
        run(&["swap", "broadcast", "--cluster", &cluster]).success(),
        "cover -> broadcast\n"
    );
    assert_eq!(run(&["swap", "--cluster", &cluster]).success(), "broadcast\n");
    wait_for("top to show both hosts", || {
        let view = run(&["top", "--interval", "200ms", "--cluster", &cluster]).success();
        ["gak broadcast", "hosts 2", "north", "south"]
            .iter()
            .all(|word| view.contains(word))
            .then_some(())
    });
}

#[test]
fn top_names_hosts_that_serve_no_metrics() {
    let cluster = unique_cluster();
    let _host = subscriber(&cluster, &["1", "--set=name=quiet"]);
    let view = run(&["top", "--interval", "10ms", "--cluster", &cluster]).success();
    assert!(view.contains("quiet") && view.contains("--metrics 0"), "{view}");
}

#[test]
fn a_killed_recorders_file_plays_back_and_becomes_a_trace() {
    let (cluster, folder) = (unique_cluster(), tempfile::tempdir().unwrap());
    let file = folder.path().join("run.mcap");
    let file = file.to_str().unwrap();
    let listener = subscriber(&cluster, &["5"]);
    let recorder = Running::start(&mut gak(&["record", file, "--cluster", &cluster]));
    recorder.wait_for_stderr("recording");
    publish(&cluster, "5", b"one\ntwo\n");
    publish(&cluster, "6", b"three\n");
    let info = || run(&["play", file, "--info"]).success();
    wait_for("three updates on disk", || info().contains("updates   3").then_some(()));
    drop((recorder, listener));
    assert!(info().contains("complete  no"));

    let trace = run(&["play", file, "--to-trace"]).success();
    let rows: Vec<_> = trace.lines().map(|row| row.split_once(',').unwrap().1).collect();
    assert_eq!(rows, ["host,op,tag", "0,sub,5", "1,pub,5", "1,pub,5", "2,pub,6"]);

    let later = unique_cluster();
    let listener = subscriber(&later, &["5", "6", "--count", "3"]);
    assert_eq!(
        run(&["play", file, "--speed", "inf", "--cluster", &later]).success(),
        "3 updates played\n"
    );
    assert_eq!(listener.finish().success(), "one\ntwo\nthree\n");
}

#[test]
fn a_recorder_keeps_an_existing_file_and_finishes_its_own_on_a_signal() {
    let (cluster, folder) = (unique_cluster(), tempfile::tempdir().unwrap());
    let file = folder.path().join("run.mcap");
    let file = file.to_str().unwrap();
    fs::write(file, "precious").unwrap();
    assert!(run(&["record", file, "--cluster", &cluster]).failure().contains("--force"));
    assert_eq!(fs::read(file).unwrap(), b"precious");
    assert!(run(&["play", file]).failure().contains("not a recording"));

    let recorder = Running::start(&mut gak(&["record", file, "--force", "--cluster", &cluster]));
    recorder.wait_for_stderr("recording");
    recorder.signal("INT");
    recorder.finish().success();
    assert!(run(&["play", file, "--info"]).success().contains("complete  yes"));
}
