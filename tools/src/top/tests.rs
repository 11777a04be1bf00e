use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::json;

use super::rates::Sample;
use super::view::Order;
use super::*;

/// The reply of a host that has been publishing and receiving steadily for `seconds`.
fn reply(id: u64, seconds: u64) -> Vec<u8> {
    let body = json!({
        "version": 1, "cluster": "c", "gak": "cover", "epoch": 3, "planner": 0,
        "host": { "id": id, "name": format!("host\u{1b}[2J {id}"), "metrics": "127.0.0.1:1" },
        "subscriptions": u64::MAX, "inbox_bytes": 0, "reliable_buffer_bytes": 0,
        "control_channel_dead": false, "drops": [], "peers": [],
        "totals": {
            "updates": 100 * seconds, "sends": 100 * seconds, "receptions": 300 * seconds,
            "false_hits": 75 * seconds, "control_sends": 100 * seconds, "oracle_accesses": 300 * seconds,
        },
        "channels": [{
            "channel": id, "joined": true, "dead": false, "members": 1, "sends": 100 * seconds,
            "receptions": 0, "false_hits": 0, "lost_packets": 0, "joins": 1, "leaves": 0,
        }],
        "tags": [{ "tag": 7, "rate": 100.0 }],
    });
    format!("HTTP/1.1 200 OK\r\n\r\n{body}").into()
}

/// Of `hosts`, the first `answering` answer.
fn frame(hosts: u64, answering: u64) -> Frame {
    let start = Instant::now();
    let stats = |id, seconds| fetch::parse(&reply(id, seconds)).unwrap();
    let round = |seconds| -> BTreeMap<_, _> {
        let at = start + Duration::from_secs(seconds);
        (0..answering)
            .map(|id| (gak::NodeId(id), Sample { at, stats: stats(id, seconds) }))
            .collect()
    };
    Frame::new(&(0..hosts).map(|id| stats(id, 0).host).collect::<Vec<_>>(), &round(3), &round(5))
}

#[test]
fn rates_are_summed_over_the_hosts() {
    let text = frame(2, 2).to_string();
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "efficiency 60.0% (60.0% since",
        "false hits 25.0%",
        "200 updates",
        "host?[2J 0 100 100 300 75 0 1 18.4E planner",
        "PUBLISHERS 7 200 2",
    ] {
        assert!(words.contains(expected), "{expected} is not in:\n{text}");
    }
}

#[test]
fn efficiency_is_withheld_while_a_host_is_silent() {
    let text = frame(3, 2).to_string();
    assert!(
        text.contains("efficiency - ") && text.contains("no figures from 1 of 3 hosts"),
        "{text}"
    );
}

#[test]
fn a_large_cluster_fits_the_screen_and_says_what_is_left_out() {
    let frame = frame(100, 100);
    for height in 5..60 {
        let lines = frame.lines(Order::Name, Some(height));
        assert_eq!(lines.len(), height);
        assert!(lines.iter().any(|(_, text)| text.ends_with(" more")));
    }
    assert_eq!(table::fit("日本語のホスト", 6), "日本…");
}

#[test]
fn a_damaged_reply_is_refused_or_shown_but_never_a_panic() {
    let (whole, mut random) = (reply(1, 1), fastrand::Rng::with_seed(1));
    for _ in 0..2000 {
        let mut reply = whole.clone();
        reply[random.usize(..whole.len())] = random.u8(..);
        reply.truncate(random.usize(..whole.len() * 4));
        crate::fuzz(&reply);
    }
}
