use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use gak::NodeId;
use serde_json::Value;

use super::*;

/// A host that has counted nothing, with `size` peers, channels and tags.
fn stats(size: u64) -> Stats {
    let host =
        |id: u64| json!({ "id": id, "name": "a \"b\"\\\n", "metrics": format!("127.0.0.1:{id}") });
    let list = |item: &dyn Fn(u64) -> Value| (1..=size).map(item).collect::<Vec<_>>();
    serde_json::from_value(json!({
        "cluster": "c", "host": host(9999), "gak": "cover", "epoch": 0, "planner": 1,
        "subscriptions": 0, "inbox_bytes": 0, "reliable_buffer_bytes": 0,
        "control_channel_dead": false, "totals": {}, "drops": [["malformed", 0]],
        "channels": list(&|n| json!({
            "channel": n, "joined": true, "dead": false, "members": 2, "sends": n, "receptions": 0,
            "false_hits": 0, "lost_packets": u64::from(n == 1), "joins": 1, "leaves": 0,
        })),
        "peers": list(&|n| json!({
            "host": host(n), "responsive": n != 1, "sent": n, "received": 0, "false_hits": 0,
            "lost_packets": 0, "retransmissions": 0, "round_trip_us": 250,
        })),
        "tags": list(&|n| json!({ "tag": u64::MAX - n, "rate": 1.5 })),
    }))
    .unwrap()
}

fn server(size: u64) -> Server {
    serve("127.0.0.1:0".parse().unwrap(), move || stats(size)).unwrap()
}

/// The status and the body.
fn ask(server: &Server, request: &str) -> (u16, String) {
    let mut stream = TcpStream::connect(server.address()).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.into())
}

fn get(server: &Server, path: &str) -> String {
    let (status, body) = ask(server, &format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n"));
    assert_eq!(status, 200, "{body}");
    body
}

#[test]
fn totals_and_drops_show_at_zero_before_any_traffic() {
    let page = get(&server(0), "/metrics");
    for name in ["deliveries_total", "false_hits_total", "drops_total{reason=\"malformed\"}"] {
        assert!(page.contains(&format!("\ngak_{name} 0\n")), "{name} is not in {page}");
    }
    assert!(page.contains(r#"name="a \"b\"\\\n""#), "{page}");
}

#[test]
fn every_total_has_a_series_of_its_own() {
    let mut stats = stats(0);
    let Value::Object(mut totals) = json!(stats.totals) else { unreachable!() };
    totals.values_mut().zip(1..).for_each(|(total, n)| *total = json!(n * 1_000_000_000_000_u64));
    stats.totals = serde_json::from_value(totals.clone().into()).unwrap();
    let page = exposition(Some(&stats)).unwrap().body;
    for (name, total) in totals {
        let value = total.as_u64().unwrap() / if name.ends_with("_ns") { 1_000_000_000 } else { 1 };
        assert_eq!(page.matches(&format!("_total {value}\n")).count(), 1, "{name}");
    }
}

#[test]
fn series_are_bounded_and_keep_the_busiest_and_the_troubled() {
    let server = server(500);
    let page = get(&server, "/metrics");
    let series = |name| page.lines().filter(|line| line.starts_with(name)).count();
    assert_eq!(series("gak_channel_sends_total"), series::MAX_CHANNELS);
    assert_eq!(series("gak_peer_sent_total"), series::MAX_PEERS);
    assert_eq!(series("gak_tag_updates_per_second"), series::MAX_TAGS);
    assert!(page.contains("gak_channel_lost_packets_total{channel=\"1\"} 1\n"));
    assert!(page.contains("gak_channel_sends_total{channel=\"500\"} 500\n"));
    assert!(page.contains(&format!("peer_id=\"{}\"}} 0\n", NodeId(1))));

    let whole: Stats = serde_json::from_str(&get(&server, "/stats.json")).unwrap();
    assert_eq!((whole.peers, whole.tags), (stats(500).peers, stats(500).tags));
}

#[test]
fn one_host_lists_the_whole_cluster_for_service_discovery() {
    let groups: Vec<Value> = serde_json::from_str(&get(&server(1), "/targets.json")).unwrap();
    let targets: Vec<_> = groups.iter().map(|group| &group["targets"][0]).collect();
    assert_eq!(targets, ["127.0.0.1:1", "127.0.0.1:9999"]);
}

#[test]
fn the_default_registry_is_served_with_a_node_or_without() {
    prometheus::register_int_counter!("app_frames_total", "Frames.").unwrap().inc();
    for server in [server(0), serve_metrics("127.0.0.1:0".parse().unwrap()).unwrap()] {
        assert!(get(&server, "/metrics").contains("\napp_frames_total 1\n"));
    }
}

#[test]
fn stalled_clients_are_evicted_and_hold_nobody_up() {
    let server = server(0);
    let connect = |_| TcpStream::connect(server.address()).unwrap();
    let mut stalled: Vec<_> = (0..http::MAX_CONNECTIONS).map(connect).collect();
    let mut newest = stalled.pop().unwrap();
    newest.write_all(b"GET /met").unwrap();
    assert!(get(&server, "/metrics").contains("gak_hosts 1"));
    assert_eq!(stalled[0].read(&mut [0]).unwrap(), 0);
    // The scrape did not have to wait for this one to time out: it can still finish.
    newest.write_all(b"rics HTTP/1.1\r\n\r\n").unwrap();
    assert_eq!(newest.read(&mut [0]).unwrap(), 1);
}

#[test]
fn other_requests_get_the_status_that_fits() {
    let server = server(0);
    for (request, status) in [
        ("GET /metrics/?x=1 HTTP/1.0\n\n", 200),
        ("GET /nothing HTTP/1.1\r\n\r\n", 404),
        ("POST /metrics HTTP/1.1\r\n\r\nbody", 405),
        ("hello\r\n\r\n", 400),
        (&format!("GET /{}", "a".repeat(20_000)), 431),
    ] {
        assert_eq!(ask(&server, request).0, status);
    }
    assert_eq!(ask(&server, "HEAD /metrics HTTP/1.1\r\n\r\n"), (200, String::new()));
}

#[test]
fn a_busy_port_is_an_error_and_dropping_a_server_stops_it() {
    let owner = std::sync::Arc::new(());
    let held = owner.clone();
    let first = serve("127.0.0.1:0".parse().unwrap(), move || (&held, stats(0)).1).unwrap();
    assert_eq!(serve_metrics(first.address()).unwrap_err().kind(), io::ErrorKind::AddrInUse);
    drop(first);
    assert_eq!(std::sync::Arc::strong_count(&owner), 1);
}

#[test]
fn a_damaged_request_is_refused_or_read_but_never_a_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let mut request = b"GET /metrics?a=b HTTP/1.1\r\n\r\n".to_vec();
        let at = random.usize(..request.len());
        request[at] = random.u8(..);
        request.truncate(random.usize(..60));
        assert!(!http::requested_path(&request).is_ok_and(|path| path.contains(['?', ' '])));
    }
}

#[test]
fn a_wildcard_is_advertised_as_the_interfaces_address() {
    for (bound, expected) in [("0.0.0.0:9", "127.0.0.1:9"), ("127.0.0.2:9", "127.0.0.2:9")] {
        assert_eq!(advertised(bound.parse().unwrap(), &Config::default()).to_string(), expected);
    }
}
