//! Starts hosts, gives them orders, and checks what they received.

mod host;
mod ledger;

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use gak_node::Config;
use gak_rig::{INTERFACE, Rig};
use tempfile::NamedTempFile;

use self::host::{CONFIG_VARIABLE, Order, REPLY};
pub(crate) use self::host::{Report, Stream};

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(90);
/// A host is this program again, running this test, which [`config`] diverts.
const HOST_TEST: &str = "strays::junk_is_counted_and_logged_once_and_disturbs_nothing";

/// The settings of a new cluster on the rig.
pub(crate) fn config() -> Config {
    host::take_over_if_asked();
    let mut config = Config::new(format!("bridge-{:x}", fastrand::u64(..)));
    config.interface = Some(INTERFACE.into());
    config
}

/// Starts a member on each host of the rig.
pub(crate) fn start_all(rig: &Rig, config: &Config) -> Vec<Member> {
    let members: Vec<_> = rig.hosts().iter().map(|host| Member::on(host, config)).collect();
    await_cluster(&members);
    members
}

/// Waits until these members, and no others, know each other and have settled.
pub(crate) fn await_cluster(members: &[Member]) {
    let formed = |report: Report| report.settled && report.stats.peers.len() + 1 == members.len();
    until("the cluster forms", || members.iter().all(|member| formed(member.report())));
}

#[track_caller]
pub(crate) fn until(what: &str, mut done: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !done() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(25));
    }
}

/// A node in a child process. Dropping it kills it.
pub(crate) struct Member {
    child: RefCell<(Child, Lines<BufReader<ChildStdout>>)>,
    log: NamedTempFile,
}

impl Member {
    pub(crate) fn on(host: &gak_rig::Host, config: &Config) -> Self {
        Self::start(host.command(env::current_exe().unwrap()), config)
    }

    pub(crate) fn on_loopback(config: &Config) -> Self {
        let mut config = config.clone();
        config.interface = None;
        Self::start(Command::new(env::current_exe().unwrap()), &config)
    }

    /// `command` must run this program. It returns once the node has joined.
    pub(crate) fn start(mut command: Command, config: &Config) -> Self {
        let log = NamedTempFile::new().unwrap();
        command.args([HOST_TEST, "--exact", "--nocapture"]).env(CONFIG_VARIABLE, config.to_toml());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log.reopen().unwrap());
        let mut child = command.spawn().unwrap();
        let replies = BufReader::new(child.stdout.take().unwrap()).lines();
        let member = Self { child: (child, replies).into(), log };
        member.report();
        member
    }

    fn order(&self, order: &Order) -> Report {
        let (child, replies) = &mut *self.child.borrow_mut();
        let line = serde_json::to_string(order).unwrap();
        writeln!(child.stdin.as_mut().unwrap(), "{line}").expect("the host is running");
        let reply = replies.find_map(|line| Some(line.ok()?.split_once(REPLY)?.1.to_owned()));
        serde_json::from_str(&reply.expect("the host is running")).unwrap()
    }

    pub(crate) fn report(&self) -> Report {
        self.order(&Order::Report)
    }

    /// Returns once the subscriptions are live.
    pub(crate) fn subscribe(&self, tags: impl IntoIterator<Item = u64>) {
        self.order(&Order::Subscribe(tags.into_iter().collect()));
    }

    pub(crate) fn set_gak(&self, name: &str) {
        self.order(&Order::SetGak(name.into()));
    }

    /// Starts publishing, beside whatever it already publishes on other tags.
    pub(crate) fn publish(&self, stream: Stream) {
        self.order(&Order::Publish(stream));
    }

    /// Ends its endless streams, waits for the others, and flushes.
    pub(crate) fn finish(&self) -> Report {
        self.order(&Order::Finish)
    }

    /// Drops its accounts of hosts that have gone, so that its memory shows the node's alone.
    pub(crate) fn forget_departed(&self) {
        self.order(&Order::ForgetDeparted);
    }

    /// Waits for `count` more updates on `tag`, from anyone.
    pub(crate) fn await_updates(&self, tag: u64, count: u64) {
        let goal = self.report().received_on(tag) + count;
        until("updates arrive", || self.report().received_on(tag) >= goal);
    }

    /// Like [`assert_arrived`](Self::assert_arrived), and no publisher at all has caused a loss.
    #[track_caller]
    pub(crate) fn assert_complete(&self, publisher: &Report, tags: impl IntoIterator<Item = u64>) {
        self.assert_arrived(publisher, tags);
        assert_eq!(self.report().ledger.losses, 0);
    }

    /// Checks that it got all that `publisher` sent on these tags, and [soundly](Self::assert_sound).
    #[track_caller]
    pub(crate) fn assert_arrived(&self, publisher: &Report, tags: impl IntoIterator<Item = u64>) {
        for tag in tags {
            let (from, sent) = (publisher.stats.host.id, publisher.sent[&tag]);
            assert!(sent > 0, "nothing was published on tag {tag}");
            let what = format!("all {sent} updates from {from} on tag {tag} arrive");
            until(&what, || self.report().received(from, tag) == sent);
        }
        self.assert_sound();
    }

    /// Checks that nothing came twice, damaged, unasked for or, if reliable, out of order.
    #[track_caller]
    pub(crate) fn assert_sound(&self) {
        assert_eq!(self.report().ledger.faults, Vec::<String>::new());
    }

    /// Leaves the cluster in good order.
    pub(crate) fn leave(self) {
        let child = &mut self.child.borrow_mut().0;
        child.stdin = None;
        assert!(child.wait().unwrap().success());
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.borrow().0.id()
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let (child, replies) = self.child.get_mut();
        if thread::panicking()
            && let Some(mut stdin) = child.stdin.take()
            && writeln!(stdin, "\"Report\"").is_ok()
        {
            drop(stdin);
            eprintln!("{:.6000}", replies.next().and_then(Result::ok).unwrap_or_default());
        }
        let _ = child.kill();
        let _ = child.wait();
        if thread::panicking() {
            eprintln!("{}", self.log());
        }
    }
}
