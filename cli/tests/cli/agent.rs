use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};

use crate::harness::{Running, gak, run, unique_cluster, wait_for};
use crate::pubsub::{publish, subscriber};

struct Site(tempfile::TempDir);

impl Site {
    fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        run(&["agent", "keys", site.keys()]).success();
        site
    }

    fn keys(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    /// Starts an agent, and returns it with its address.
    fn serve(&self, listen: &str, args: &[&str]) -> (Running, String) {
        let agent = Running::start(
            gak(&["agent", "serve", "--listen", listen, "--keys", self.keys()]).args(args),
        );
        let address = wait_for("the address", || {
            let said = agent.wait_for_stderr("listening on ");
            Some(said.split_once("listening on ")?.1.split_once('\n')?.0.to_owned())
        });
        (agent, address)
    }

    fn remote(&self, address: &str, args: &[&str]) -> Running {
        Running::start(gak(args).args(["--remote", address, "--keys", self.keys()]))
    }
}

/// A free port below the range that the system hands out, so that it stays free for a while.
fn lasting_address(skip: usize) -> String {
    let first = 10_000 + (std::process::id() % 4000) as usize * 2 + skip * 1000;
    let is_free =
        |address: &String| UdpSocket::bind(address).and(TcpListener::bind(address)).is_ok();
    (first..first + 1000).map(|port| format!("127.0.0.1:{port}")).find(is_free).unwrap()
}

fn scrape(address: &str) -> String {
    let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    page
}

#[test]
fn lines_pass_between_a_cluster_and_remote_commands_and_are_counted() {
    let (site, cluster, metrics) = (Site::new(), unique_cluster(), lasting_address(0));
    let (mut agent, address) = site.serve("0", &["--cluster", &cluster, "--metrics", &metrics]);
    let lines: String = (0..2000).map(|number| format!("line {number}\n")).collect();

    let local = subscriber(&cluster, &["orders", "--reliable", "--count", "2000"]);
    let mut sender = site.remote(&address, &["pub", "orders", "--reliable"]);
    sender.write(lines.as_bytes());
    sender.finish().success();
    assert_eq!(local.finish().success(), lines);

    let remote = site.remote(&address, &["sub", "7", "--transport", "tcp"]);
    remote.wait_for_stderr("subscribed");
    publish(&cluster, "7", lines.as_bytes());
    wait_for("every line", || (remote.stdout_so_far() == lines.as_bytes()).then_some(()));

    let page = scrape(&metrics);
    let is_it = |line: &str| {
        line.starts_with("gak_agent_peer_tags{peer=\"controller\"") && line.ends_with(" 1")
    };
    assert!(page.lines().any(is_it), "{page}");
    agent.signal("TERM");
    assert!(agent.wait().success());
}

#[test]
fn a_subscription_outlives_the_killing_of_a_relay_and_of_the_agent_behind_it() {
    let (site, cluster, addresses) = (Site::new(), unique_cluster(), [1, 2].map(lasting_address));
    let flags = [["--cluster", &cluster], ["--relay", &addresses[0]]];
    let start = |hop: usize| site.serve(&addresses[hop], &flags[hop]).0;
    let mut hops = vec![start(0), start(1)];
    let remote = site.remote(&addresses[1], &["sub", "7"]);
    let mut publisher = Running::start(&mut gak(&["pub", "7", "--cluster", &cluster]));
    for (word, killed) in [("first\n", None), ("second\n", Some(1)), ("third\n", Some(0))] {
        if let Some(hop) = killed {
            hops.remove(hop);
            hops.insert(hop, start(hop));
        }
        wait_for(word, || {
            publisher.write(word.as_bytes());
            remote.stdout_so_far().ends_with(word.as_bytes()).then_some(())
        });
    }
}

#[test]
fn an_identity_is_issued_held_to_its_rights_and_revoked() {
    let site = Site::new();
    let (_agent, address) = site.serve("0", &["--cluster", &unique_cluster()]);
    let away = Site(tempfile::tempdir().unwrap());
    let rights = ["--read", "100-199,weather", "--write", "orders", "--out", away.keys()];
    run(&[&["agent", "issue", site.keys(), "cadet"], &rights[..]].concat()).success();
    assert!(!away.0.path().join("authority.key").exists());
    assert!(
        run(&["agent", "list", site.keys()])
            .success()
            .contains("reads 100-199,weather; writes orders")
    );

    let attempt = |args: &[&str]| away.remote(&address, args).finish();
    attempt(&["sub", "weather", "--count", "0"]).success();
    assert!(attempt(&["sub", "7"]).failure().contains("no right to read tag 7"));
    let mut sender = away.remote(&address, &["pub", "100"]);
    sender.write(b"forged\n");
    assert!(sender.finish().failure().contains("no right to write tag 100"));

    run(&["agent", "revoke", site.keys(), "cadet"]).success();
    assert!(attempt(&["sub", "100"]).failure().contains("\"cadet\" has been revoked"));
    assert!(
        Site::new()
            .remote(&address, &["sub", "1"])
            .finish()
            .failure()
            .contains("foreign authority")
    );
    let bare = Site(tempfile::tempdir().unwrap());
    assert!(
        bare.remote(&address, &["sub", "1"])
            .finish()
            .failure()
            .contains("no certificate controller.pem")
    );
}

#[test]
fn a_dis_gateway_exports_its_counts_from_the_start() {
    let simulator = UdpSocket::bind("127.0.0.1:0").unwrap();
    let forward = simulator.local_addr().unwrap().to_string();
    let [listen, metrics] = [3, 4].map(lasting_address);
    let gateway = Running::start(
        gak(&["dis", "--listen", &listen, "--forward", &forward, "--range", "5000"]).args([
            "--heartbeat",
            "500ms",
            "--cluster",
            &unique_cluster(),
            "--metrics",
            &metrics,
        ]),
    );
    gateway.wait_for_stderr("listening on ");
    let shows = |count: u64| {
        let page = scrape(&metrics);
        let line = |name| format!("\ngak_dis_{name}_total {count}\n");
        page.contains(&line("published")) && page.contains(&line("broken_datagrams"))
    };
    assert!(shows(0), "{}", scrape(&metrics));

    let bare_header = [6, 1, 20, 5, 0, 0, 0, 0, 0, 12, 0, 0];
    simulator.send_to(&bare_header, &listen).unwrap();
    simulator.send_to(b"not DIS", &listen).unwrap();
    wait_for("both to be counted", || shows(1).then_some(()));
}
