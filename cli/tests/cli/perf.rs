use serde_json::Value;

use crate::harness::run;

/// On a busy machine a short run can end before anything is counted, so longer ones follow it.
fn report(args: &str, figures: &[&str]) -> Value {
    let mut reports = ["0.5", "2", "5"].into_iter().map(|seconds| -> Value {
        let args: Vec<_> = args.split(' ').chain(["--json", "--seconds", seconds]).collect();
        serde_json::from_str(&run(&args).success()).unwrap()
    });
    let counted = |report: &Value| {
        figures.iter().all(|figure| report.pointer(figure).and_then(Value::as_f64) > Some(0.0))
    };
    reports.find(counted).expect("a run that counts something")
}

#[test]
fn perf_reports_delivered_updates_and_round_trips_beside_plain_udp() {
    let report = report(
        "perf --fabric shm --reliable --wait block",
        &["/updates_per_s", "/rtt_p50_us", "/plain_udp/updates_per_s", "/plain_udp/rtt_p50_us"],
    );
    assert_eq!(report["fabric"], "shm");
    for figures in [&report, &report["plain_udp"]] {
        let figure = |key| figures[key].as_f64().unwrap();
        assert!(figure("rtt_p50_us") <= figure("rtt_p99_us"), "{report}");
    }
}

#[test]
fn perf_cpu_prices_a_delivery() {
    let report =
        report("perf cpu --gak broadcast --hosts 4 --rates 2", &["/costs/0/cpu_ns_per_delivery"]);
    let cost = &report["costs"][0];
    assert_eq!(cost["gak"], "broadcast");
    assert!(cost["efficiency"].as_f64().unwrap() < 0.9, "a sparse battle has false hits: {report}");
}

#[test]
fn perf_names_what_is_wrong_before_it_measures() {
    for (args, expected) in [
        (&["perf", "--seconds", "NaN"][..], "0.05 to 600"),
        (&["perf", "--interface", "no-such-card"], "no-such-card"),
        (&["perf", "cpu", "--gaks", "cover,covr"], "covr"),
        (&["perf", "scale", "--netns", "a,b"], "2 namespaces for 4 hosts"),
    ] {
        let error = run(args).failure();
        assert!(error.contains(expected), "{args:?}: {error}");
    }
}
