use std::io::Read;
use std::process::Stdio;

use crate::harness::{Running, gak, run, unique_cluster, wait_for};

/// Starts `gak sub`, and waits until its subscription is live.
pub(crate) fn subscriber(cluster: &str, args: &[&str]) -> Running {
    let subscriber = Running::start(gak(&["sub", "--cluster", cluster]).args(args));
    subscriber.wait_for_stderr("subscribed");
    subscriber
}

/// Runs `gak pub --reliable` on `input`.
pub(crate) fn publish(cluster: &str, tag: &str, input: &[u8]) {
    let mut publisher = Running::start(&mut gak(&["pub", tag, "--reliable", "--cluster", cluster]));
    publisher.write(input);
    publisher.finish().success();
}

#[test]
fn lines_are_bytes_and_arrive_unchanged() {
    let cluster = unique_cluster();
    let subscriber = subscriber(&cluster, &["news", "--range", "5..9", "--count", "5"]);
    let input = [&b"\xff\0\r\n\n"[..], &[b'x'; 100_000], b"\nno line feed"].concat();
    publish(&cluster, "4", b"unwanted\n");
    publish(&cluster, "news", &input);
    publish(&cluster, "9", b"in range\n");
    let expected = [&input[..], b"\nin range\n"].concat();
    wait_for("every line", || (subscriber.stdout_so_far() == expected).then_some(()));
    subscriber.finish().success();
}

#[test]
fn a_reliable_publisher_warns_when_it_finds_no_subscriber() {
    let cluster = unique_cluster();
    let mut publisher =
        Running::start(&mut gak(&["pub", "7", "--reliable", "--cluster", &cluster]));
    publisher.write(b"anyone?\n");
    publisher.wait_for_stderr("no subscriber was found");
    publisher.finish().success();
}

#[test]
fn a_line_is_printed_as_it_arrives_and_a_signal_ends_both_cleanly() {
    for signal in ["INT", "TERM"] {
        let cluster = unique_cluster();
        let subscriber = subscriber(&cluster, &["7", "--verbose"]);
        let mut publisher = Running::start(&mut gak(&["pub", "7", "--cluster", &cluster]));
        publisher.write(b"hello\n");
        let line =
            wait_for("the line", || Some(subscriber.stdout_so_far()).filter(|l| !l.is_empty()));
        assert!(line.starts_with(b"7\t") && line.ends_with(b"\thello\n"));
        for mut process in [publisher, subscriber] {
            process.signal(signal);
            assert!(process.wait().success());
        }
    }
}

#[test]
fn a_long_reliable_stream_arrives_whole_and_in_order() {
    let cluster = unique_cluster();
    let subscribers =
        [(); 2].map(|()| subscriber(&cluster, &["1", "--reliable", "--count", "20000"]));
    let input: String = (0..20_000).map(|number| format!("{number}\n")).collect();
    publish(&cluster, "1", input.as_bytes());
    for subscriber in subscribers {
        assert!(subscriber.finish().success() == input);
    }
}

#[test]
fn an_oversized_line_is_named_and_those_before_it_arrive() {
    let cluster = unique_cluster();
    let subscriber = subscriber(&cluster, &["1", "--count", "1"]);
    let mut publisher =
        Running::start(&mut gak(&["pub", "1", "--reliable", "--cluster", &cluster]));
    publisher.write(b"small\n");
    publisher.write(&vec![b'x'; gak_node::MAX_PAYLOAD + 1]);
    assert!(publisher.finish().failure().contains("line 2 is too large"));
    assert_eq!(subscriber.finish().success(), "small\n");
}

#[test]
fn a_subscriber_that_was_cut_loose_reports_the_loss_and_fails() {
    let cluster = unique_cluster();
    let subscriber = subscriber(&cluster, &["1", "--reliable"]);
    let mut command = gak(&["pub", "1", "--reliable", "--cluster", &cluster]);
    command.env("GAK_STALL_TIMEOUT", "200ms").env("GAK_RELIABLE_BUFFER_BYTES", "64KiB");
    let mut publisher = Running::start(&mut command);
    publisher.write(b"first\n");
    wait_for("the first line", || (!subscriber.stdout_so_far().is_empty()).then_some(()));
    subscriber.signal("STOP");
    // Far more than the pipe and the publisher hold, so this returns only after the cut.
    publisher.write(&[&[b'x'; 999][..], b"\n"].concat().repeat(1000));
    subscriber.signal("CONT");
    subscriber.wait_for_stderr("reliable updates from host");
    subscriber.signal("TERM");
    assert!(subscriber.finish().failure().contains("has gaps"));
    assert!(publisher.finish().stderr.contains("stalled or died"));
}

#[test]
fn a_subscriber_whose_reader_has_gone_ends_quietly() {
    let cluster = unique_cluster();
    let mut command = gak(&["sub", "1", "--cluster", &cluster]);
    let mut subscriber = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    subscriber.stdout = None;
    subscriber.stderr.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    publish(&cluster, "1", b"a\n");
    assert!(wait_for("the exit", || subscriber.try_wait().unwrap()).success());
}

#[test]
fn a_wrong_argument_is_refused_with_its_reason() {
    let cluster = unique_cluster();
    for (args, reason) in [
        (&["sub"][..], "<TAG>"),
        (&["sub", ""], "empty"),
        (&["pub", "18446744073709551616"], "the largest tag"),
        (&["sub", "--range", "9..5"], "in order"),
        (&["pub", "1", "--gak", "cuver"], "cover"),
        (&["sub", "1", "--fabric", "udp"], "multicast"),
        (&["top"], "has no hosts"),
        (&["swap", "unicast"], "has no hosts"),
    ] {
        let error = run(&[args, &["--cluster", &cluster]].concat()).failure();
        assert!(error.contains(reason), "{args:?}: {error}");
    }
}
