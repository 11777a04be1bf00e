//! A cluster's machine with an agent, and far machines each behind a link of its own.

use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use gak_agent::{Client, ClientOptions, Grant, Keys, Rights};
use gak_node::{Config, Node};
use gak_rig::{Host, Rig};
use tempfile::TempDir;

use crate::{DEADLINE, wait_until};

/// Every link delays each direction by this, give or take 10 ms.
pub(crate) const DELAY: Duration = Duration::from_millis(60);
const PORT: u16 = 7400;

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub(crate) struct Wan {
    agent: Option<Process>,
    wires: Vec<Process>,
    rig: Rig,
    directory: TempDir,
}

impl Wan {
    /// A far machine for each percentage of loss, which applies to each direction.
    pub(crate) fn new(losses: &[u32]) -> Self {
        let (rig, directory) = (Rig::new(1 + losses.len()), tempfile::tempdir().unwrap());
        let grant = Grant::new(Rights::all()).hosts([rig.host(0).ip().to_string()]);
        Keys::create(directory.path().join("keys"), &grant).unwrap();
        let mut wan = Self { agent: None, wires: Vec::new(), rig, directory };
        losses.iter().enumerate().for_each(|(link, &loss)| wan.wire(link, loss));
        wan.start_agent();
        wan
    }

    /// This kernel may lack netem, so a wirefilter between two taps delays and loses packets.
    fn wire(&mut self, link: usize, loss: u32) {
        let (near, far) = (self.rig.host(0), self.rig.host(1 + link));
        let (near_tap, far_tap) = (format!("near{link}"), format!("far{link}"));
        let socket = self.directory.path().join(&near_tap);
        let spawn = |command: &mut Command| {
            // Both programs exit when their input closes, so neither can outlive the test.
            let quiet = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
            Process(quiet.spawn().unwrap())
        };
        let switch = spawn(
            near.command("vde_switch").args(["--hub", "--tap", &near_tap, "--sock"]).arg(&socket),
        );
        let exists = |tap: &str| {
            near.command("ip").args(["link", "show", tap]).output().unwrap().status.success()
        };
        wait_until("the switch is up", || socket.join("ctl").exists() && exists(&near_tap));
        let (ends, delay) =
            (format!("{}:tap://{far_tap}", socket.display()), format!("{}+10", DELAY.as_millis()));
        let filter = spawn(near.command("wirefilter").args([
            "-v",
            &ends,
            "-d",
            &delay,
            "-l",
            &loss.to_string(),
            "-N",
        ]));
        wait_until("the filter is up", || exists(&far_tap));

        near.configure(&format!("link set {far_tap} netns {}", far.namespace()));
        near.configure(&format!("link set {near_tap} address 02:00:00:00:00:01 up"));
        near.configure(&format!("address add 10.99.{link}.1/24 dev {near_tap}"));
        far.configure(&format!("link set {} down", gak_rig::INTERFACE));
        far.configure(&format!("link set {far_tap} address 02:00:00:00:00:02 up"));
        self.wires.extend([filter, switch]);
        self.readdress(link, 2);
    }

    /// Gives a far machine a new address in place of its old one.
    pub(crate) fn readdress(&self, link: usize, last_byte: u8) {
        let (near, far) = (self.near(), self.far(link));
        let (gateway, address) = (format!("10.99.{link}.1"), format!("10.99.{link}.{last_byte}"));
        far.configure(&format!("address flush dev far{link}"));
        far.configure(&format!("address add {address}/24 dev far{link}"));
        far.configure(&format!("route replace {} via {gateway}", near.ip()));
        // A lost ARP request would add a second that no real WAN has.
        far.configure(&format!(
            "neighbour replace {gateway} lladdr 02:00:00:00:00:01 dev far{link}"
        ));
        near.configure(&format!(
            "neighbour replace {address} lladdr 02:00:00:00:00:02 dev near{link}"
        ));
    }

    /// Drops what meets `condition` on every link, both ways, in place of any earlier condition.
    pub(crate) fn block(&self, condition: Option<&str>) {
        for host in self.rig.hosts() {
            let mut script = "flush ruleset\nadd table inet wan\n\
                add chain inet wan input { type filter hook input priority 0; }\n"
                .to_owned();
            script.extend(
                condition.map(|it| format!("add rule inet wan input iifname != lo {it} drop\n")),
            );
            let mut nft =
                host.command("nft").args(["-f", "-"]).stdin(Stdio::piped()).spawn().unwrap();
            nft.stdin.take().unwrap().write_all(script.as_bytes()).unwrap();
            assert!(nft.wait().unwrap().success());
        }
    }

    /// Bytes that have entered a link from either end, Ethernet headers included.
    pub(crate) fn bytes(&self, link: usize) -> u64 {
        let sent = |host: &Host, tap: String| {
            let table = host.run(|| std::fs::read_to_string("/proc/thread-self/net/dev")).unwrap();
            let row = table.lines().find_map(|line| line.trim().strip_prefix(&format!("{tap}:")));
            row.unwrap().split_whitespace().nth(8).unwrap().parse::<u64>().unwrap()
        };
        sent(self.near(), format!("near{link}")) + sent(self.far(link), format!("far{link}"))
    }

    pub(crate) fn near(&self) -> &Host {
        self.rig.host(0)
    }

    pub(crate) fn far(&self, link: usize) -> &Host {
        self.rig.host(1 + link)
    }

    pub(crate) fn keys(&self) -> Keys {
        Keys::at(self.directory.path().join("keys"))
    }

    pub(crate) fn start_agent(&mut self) {
        let binary = std::env::var("GAK").unwrap_or(env!("CARGO_BIN_EXE_gak").into());
        let mut command = self.near().command(binary);
        command.args([
            "agent",
            "serve",
            "--cluster",
            "show",
            "--listen",
            &self.address(),
            "--keys",
        ]);
        self.agent =
            Some(Process(command.arg(self.directory.path().join("keys")).spawn().unwrap()));
    }

    pub(crate) fn kill_agent(&mut self) {
        self.agent = None;
    }

    /// The most memory that the agent has had resident.
    pub(crate) fn agent_peak_mb(&self) -> f64 {
        let status = std::fs::read_to_string(format!(
            "/proc/{}/status",
            self.agent.as_ref().unwrap().0.id()
        ));
        let status = status.unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() * 1024.0 / 1e6
    }

    /// Joins the cluster, which is on the near machine's loopback. Call it on that machine.
    pub(crate) fn join() -> Node {
        Node::join(&Config::new("show")).unwrap()
    }

    pub(crate) fn options(&self) -> ClientOptions {
        self.options_with(&self.directory.path().join("keys"))
    }

    pub(crate) fn options_with(&self, keys: &Path) -> ClientOptions {
        ClientOptions::new(self.address(), keys).timeout(DEADLINE)
    }

    /// The client's thread, and so its sockets, stay on the far machine.
    pub(crate) fn connect(&self, link: usize, options: &ClientOptions) -> Client {
        self.far(link).run(|| Client::connect(options)).unwrap()
    }

    fn address(&self) -> String {
        format!("{}:{PORT}", self.near().ip())
    }
}
