//! `gak trace`, `sim` and `compare`.

use serde_json::Value;

use crate::harness::{Running, gak, run};

const GAME: [&str; 8] = ["--entities", "100", "--hosts", "4", "--seconds", "3", "--side", "20000"];

fn sim(trace: &str, flags: &[&str]) -> crate::harness::Finished {
    let mut sim = Running::start(&mut gak(&[&["sim", "--trace", "-"], flags].concat()));
    sim.write(trace.as_bytes());
    sim.finish()
}

#[test]
fn a_game_piped_into_the_simulator_gives_the_same_json_every_time() {
    let trace = run(&[&["trace"], &GAME[..]].concat()).success();
    let [first, second] = [(); 2].map(|()| sim(&trace, &["--channels", "8", "--json"]).success());
    assert_eq!(first, second);
    let json: Value = serde_json::from_str(&first).unwrap();
    for key in ["sends", "receptions", "deliveries", "control_sends", "control_receptions"] {
        assert!(json[key].as_u64().unwrap() > 0, "{key}");
    }
    assert!(["false_hits", "joins", "leaves", "maps"].iter().all(|key| json[key].is_u64()));
    assert!(json["gak"] == "cover" && json["updates"] == 300);
    assert!(json["missed"] == 0 && json["duplicates"] == 0);
}

#[test]
fn a_bad_row_fails_the_command_and_names_its_line() {
    let message = sim("time_us,host,op,tag\n5,0,sub,1\n4,1,pub,1\n", &[]).failure();
    assert!(message.contains("line 3: time 4 is before 5"), "{message}");
}

#[test]
fn compare_prints_a_table_and_replaces_a_report_only_when_it_succeeds() {
    let folder = tempfile::tempdir().unwrap();
    let report = folder.path().join("report.html");
    let old = "an earlier report ".repeat(100_000);
    std::fs::write(&report, &old).unwrap();
    let compare = |gaks| {
        let flags =
            ["compare", "--channels", "8", "--gak", gaks, "--html", report.to_str().unwrap()];
        run(&[&flags[..], &GAME].concat())
    };
    assert!(compare("covr").failure().contains("cover"));
    assert!(std::fs::read_to_string(&report).unwrap() == old);
    let table = compare("cover,oracle").success();
    assert!(
        table.lines().map(|line| line.split(' ').next().unwrap()).eq(["GAK", "cover", "oracle"])
    );
    assert!(std::fs::read_to_string(&report).unwrap().ends_with("</html>\n"));
}
