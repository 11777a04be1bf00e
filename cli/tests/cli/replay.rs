//! `gak replay`, `demo` and `bench-cluster`: traces on real processes.

use std::fmt::Write;
use std::process::Command;

use gak_rig::{INTERFACE, Rig};
use serde_json::Value;

use crate::harness::{Finished, Running, gak, run};

/// Four hosts, whose subscriptions change in the very microseconds in which they publish.
fn racing_trace() -> String {
    let mut trace = String::from("time_us,host,op,tag\n");
    for turn in 0..12_u64 {
        let (time_us, tag) = (turn * 1000, turn % 3);
        let op = if turn % 4 == 3 { "unsub" } else { "sub" };
        writeln!(trace, "{time_us},{},{op},{tag}", 10 * (turn / 2 % 4)).unwrap();
        for update in 0..60 {
            writeln!(trace, "{time_us},{},pub,{}", 10 * (update % 4), update % 3).unwrap();
        }
    }
    trace
}

fn feed(command: &mut Command, trace: &str) -> Finished {
    let mut running = Running::start(command.args(["--trace", "-", "--channels", "2", "--json"]));
    running.write(trace.as_bytes());
    running.finish()
}

fn json(arguments: &[&str], trace: &str) -> Value {
    serde_json::from_str(&feed(&mut gak(arguments), trace).success()).unwrap()
}

#[track_caller]
fn assert_exact(live: &Value, trace: &str) {
    let oracle = json(&["sim", "--gak", "oracle"], trace);
    assert!(oracle["deliveries"].as_u64().unwrap() > 0);
    for key in ["updates", "deliveries", "missed", "duplicates", "unexpected", "corrupt", "hosts"] {
        assert_eq!(live[key], oracle[key], "{key} under {}", live["gak"]);
    }
}

#[test]
fn a_replay_is_exact_even_where_updates_race_subscriptions() {
    let trace = racing_trace();
    std::thread::scope(|scope| {
        for name in ["cover", "broadcast", "round-robin", "greedy"] {
            let trace = &trace;
            scope.spawn(move || {
                let live = json(&["replay", "--gak", name], trace);
                assert_exact(&live, trace);
                assert!(live["slip_s"].as_f64().unwrap() > 0.0);
            });
        }
    });
}

#[test]
fn a_burst_larger_than_any_socket_buffer_loses_nothing() {
    let trace = format!("time_us,host,op,tag\n0,0,sub,1\n{}", "1,1,pub,1\n".repeat(1500));
    assert_exact(&json(&["replay", "--size", "20000"], &trace), &trace);
}

#[test]
fn a_host_that_cannot_start_is_named_with_the_cause() {
    let trace = "time_us,host,op,tag\n0,7,sub,1\n";
    let message = feed(&mut gak(&["replay", "--interface", "absent0"]), trace).failure();
    assert!(message.contains("host 7: ") && message.contains("absent0"), "{message}");
    let mut launched = gak(&["bench-cluster", "--machines", "far", "--launcher", "false {}"]);
    let message = feed(&mut launched, trace).failure();
    assert!(message.contains("host 7 on far: it ended early (exit status: 1)"), "{message}");
}

#[test]
fn the_demo_prints_a_row_for_each_gak() {
    let printed = run(&["demo", "--hosts", "3", "--entities", "150", "--seconds", "1"]).success();
    for name in ["cover", "unicast", "round-robin", "broadcast"] {
        assert!(printed.lines().any(|row| row.starts_with(name) && row.contains('%')), "{printed}");
    }
}

fn across(rig: &Rig, flags: &[&str], trace: &str) -> Value {
    let machines: Vec<_> = rig.hosts().iter().map(|host| host.namespace()).collect();
    let machines = machines.join(",");
    let launch = ["bench-cluster", "--machines", &machines, "--launcher", "ip netns exec {}"];
    json(&[&launch, &["--interface", INTERFACE, "--detail", "run"][..], flags].concat(), trace)
}

fn game() -> String {
    run(&["trace", "--entities", "600", "--hosts", "6", "--seconds", "3", "--side", "40000"])
        .success()
}

#[test]
#[ignore = "needs root: network namespaces"]
fn hosts_spread_over_machines_merge_into_one_exact_result() {
    let (rig, trace) = (Rig::new(3), game());
    let live = across(&rig, &[], &trace);
    assert_exact(&live, &trace);
    assert_eq!(live["by_host"].as_array().unwrap().len(), 6);
    assert!(rig.hosts().iter().all(|host| host.counters().tx_bytes > 100 * 144));
}

#[test]
#[ignore = "needs root: network namespaces"]
fn loss_between_machines_is_reported_or_repaired() {
    let (rig, trace) = (Rig::builder(3).segmented().build(), game());
    rig.host(1).set_loss(0.05);
    let live = across(&rig, &[], &trace);
    let missed = |host: usize| live["by_host"][host]["missed"].as_u64().unwrap();
    assert!(missed(1) + missed(4) > 0);
    let [delivered, missed] = ["deliveries", "missed"].map(|key| live[key].as_u64().unwrap());
    let unexpected = live["unexpected"].as_u64().unwrap();
    assert_eq!(
        json(&["sim", "--gak", "oracle"], &trace)["deliveries"],
        delivered - unexpected + missed
    );
    assert_exact(&across(&rig, &["--reliable"], &trace), &trace);
}
