use serde_json::Value;

use crate::harness::run;

fn report(args: &str) -> Value {
    serde_json::from_str(&run(&args.split(' ').collect::<Vec<_>>()).success()).unwrap()
}

#[test]
fn perf_reports_delivered_updates_and_round_trips_beside_plain_udp() {
    let report = report("perf --fabric shm --reliable --wait block --seconds 0.5 --json");
    assert_eq!(report["fabric"], "shm");
    for figures in [&report, &report["plain_udp"]] {
        let figure = |key| figures[key].as_f64().unwrap();
        assert!(figure("updates_per_s") > 0.0, "{report}");
        assert!(0.0 < figure("rtt_p50_us") && figure("rtt_p50_us") <= figure("rtt_p99_us"));
    }
}

#[test]
fn perf_cpu_prices_a_delivery() {
    let report = report("perf cpu --gak broadcast --hosts 4 --rates 2 --seconds 0.5 --json");
    let cost = &report["costs"][0];
    assert_eq!(cost["gak"], "broadcast");
    assert!(cost["cpu_ns_per_delivery"].as_f64().unwrap() > 0.0, "{report}");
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
