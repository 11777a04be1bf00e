use std::fs;

use crate::harness::{Running, gak, run, unique_cluster};

#[test]
fn flags_override_the_environment_which_overrides_the_file() {
    let cluster = unique_cluster();
    let mut command = gak(&["config", "--config", "/dev/stdin", "--cluster", &cluster]);
    let mut process = Running::start(command.env("GAK_CHANNELS", "8").env("GAK_CLUSTER", "env"));
    process.write(b"cluster = 'file'\nchannels = 4\nttl = 3\n");
    let settings = process.finish().success();
    for line in [&format!("cluster = \"{cluster}\""), "channels = 8", "ttl = 3"] {
        assert!(settings.lines().any(|found| found == line), "{line} is not in {settings}");
    }
}

#[test]
fn a_mistyped_key_is_named_with_its_place_and_a_suggestion() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("gak.toml");
    fs::write(&path, "cluster = 'a'\n\nchanels = 4\n").unwrap();
    let errors = [
        (run(&["config", "--config", path.to_str().unwrap()]), "gak.toml, line 3"),
        (run(&["config", "--set", "chanels=4"]), "--set"),
        (Running::start(gak(&["config"]).env("GAK_CHANELS", "4")).finish(), "GAK_CHANELS"),
    ];
    for (finished, place) in errors {
        let error = finished.failure();
        assert!(error.contains(place), "{error}");
        let error = error.to_lowercase();
        assert!(error.contains("chanels") && error.contains("channels"), "{error}");
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    for args in [&["config"][..], &["completions", "bash"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = gak(args).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
}
