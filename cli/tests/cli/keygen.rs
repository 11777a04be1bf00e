use std::fs;

use crate::harness::run;

#[test]
fn a_new_key_is_accepted_never_printed_and_never_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cluster.key");
    let file = path.to_str().unwrap();
    let made = run(&["keygen", file]);
    let key = fs::read_to_string(file).unwrap();
    let used = run(&["config", "--key-file", file, "--log", "trace"]);
    for output in [made, used] {
        assert!(!format!("{output:?}").contains(&key[10..26]));
        output.success();
    }
    assert!(run(&["keygen", file]).failure().contains("exists"));
    assert_eq!(fs::read_to_string(file).unwrap(), key);
}
