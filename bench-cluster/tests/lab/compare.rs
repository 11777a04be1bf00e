use gak_bench_cluster::{Comparison, Movement, Paintball, Sweep, Trace, Tracing, Workload};
use gak_node::Config;
use serde_json::Value;

fn sweep(gaks: &[&str], jobs: usize) -> Sweep {
    let mut sweep = Sweep::default();
    sweep.gaks = gaks.iter().map(|gak| gak.to_string()).collect();
    (sweep.channels, sweep.hosts, sweep.entities) = (vec![2, 8], vec![3], vec![75, 150]);
    (sweep.jobs, sweep.closeups) = (jobs, true);
    sweep
}

fn paintball(sweep: &Sweep) -> Comparison {
    let game =
        Workload::Movement(Movement::Paintball(Paintball::default()), Tracing::default(), Some(2));
    sweep.run(&game, &Config::default(), |_| {}).unwrap()
}

fn data_of(html: &str) -> Value {
    let (_, rest) = html.split_once("type=\"application/json\">").unwrap();
    serde_json::from_str(rest.split_once("</script>").unwrap().0).unwrap()
}

#[test]
fn a_sweep_has_a_row_for_every_combination_however_many_run_at_once() {
    let csv = |jobs| {
        let (mut comparison, mut csv) =
            (paintball(&sweep(&["unicast", "oracle"], jobs)), Vec::new());
        comparison.runs.iter_mut().for_each(|run| run.outcome.forget_timing());
        comparison.write_csv(&mut csv).unwrap();
        String::from_utf8(csv).unwrap()
    };
    let serial = csv(1);
    let lines: Vec<_> = serial.lines().collect();
    assert_eq!(lines.len(), 9);
    assert!(lines[0].starts_with("gak,channels,hosts,entities,efficiency,updates,sends,"));
    assert!(lines[8].starts_with("oracle,8,3,150,1.000000,300,"), "{}", lines[8]);
    assert_eq!(csv(3), serial);
}

#[test]
fn the_playback_accounts_for_every_false_hit() {
    let data = data_of(&paintball(&sweep(&["broadcast"], 1)).to_html("Paintball"));
    let runs = data["runs"].as_array().unwrap();
    let run = runs.iter().find(|run| !run["closeup"].is_null()).unwrap();
    let frames = run["closeup"]["overlay"].as_array().unwrap();
    let flows = frames.iter().flat_map(|frame| frame.as_array().unwrap());
    let false_hits: u64 = flows.map(|flow| flow[3].as_u64().unwrap()).sum();
    assert!(false_hits > 0 && run["total"]["false_hits"] == false_hits);
    assert_eq!(data["scene"]["frames"][1]["markers"].as_array().unwrap().len(), 150);
}

#[test]
fn a_title_stays_text_in_the_report() {
    let title = "</script><b>/*SCRIPT*/ <!-- \"a\" & b";
    let html = paintball(&sweep(&["oracle"], 1)).to_html(title);
    assert_eq!(data_of(&html)["workload"], title);
    assert!(!html.contains("<b>") && !html.contains("<!--"));
}

#[test]
fn a_mistake_is_found_before_anything_runs() {
    let error = |sweep: Sweep, workload| {
        sweep.run(&workload, &Config::default(), |_| panic!("it ran")).unwrap_err().to_string()
    };
    let game =
        Workload::Movement(Movement::Paintball(Paintball::default()), Tracing::default(), None);
    assert!(error(sweep(&["unicast", "covr"], 1), game).contains("did you mean \"cover\""));
    let trace = Workload::Trace(Trace::default(), None);
    assert!(error(sweep(&["unicast"], 1), trace).contains("a trace fixes its hosts"));
}
