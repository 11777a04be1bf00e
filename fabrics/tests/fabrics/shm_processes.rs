//! Shared memory between real processes, which are killed and restarted.

use std::collections::HashMap;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use gak::ChannelId;
use gak_channels::{Destination, Fabric, Transmit};
use gak_fabrics::FabricKind;
use tempfile::tempdir;

use crate::shm::files;
use crate::support::{self, dropped, until};

const DATA: ChannelId = ChannelId(0);

/// The directory names the cluster too.
fn open(directory: &Path) -> Arc<dyn Fabric> {
    let mut options = support::options();
    options.kind = FabricKind::Shm;
    options.cluster = directory.display().to_string();
    options.shm_dir = Some(directory.into());
    support::open(&options)
}

/// A datagram is its sender and its number, eight bytes, over and over. The number sets the length.
fn datagram(sender: u32, number: u32) -> Vec<u8> {
    [sender, number].map(u32::to_le_bytes).concat().repeat(1 + number as usize * 37 % 2000)
}

/// Checks that each datagram is whole, and follows the last from its sender.
#[derive(Default)]
struct Checker(HashMap<u32, u32>);

impl Checker {
    fn receive(&mut self, host: &dyn Fabric, timeout: Duration) {
        host.receive(timeout, &mut |received| {
            let [sender, number] =
                [0, 1].map(|at| u32::from_le_bytes(received.bytes.as_chunks().0[at]));
            assert!(received.bytes == datagram(sender, number), "a torn datagram");
            assert!(self.0.insert(sender, number) < Some(number), "a repeat");
        });
    }
}

struct Host(Child);

impl Host {
    fn start(directory: &Path, pause: Duration) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--exact", "shm_processes::host", "--ignored", "--nocapture"]);
        command.env("SHM_DIR", directory).env("PAUSE_US", pause.as_micros().to_string());
        Self(command.stdout(Stdio::null()).spawn().unwrap())
    }

    fn kill(mut self) {
        self.0.kill().unwrap();
        assert_eq!(self.0.wait().unwrap().signal(), Some(9), "a host failed by itself");
    }

    /// Its open files, its mappings of segments, and the KiB of shared memory that it has touched.
    fn holdings(&self) -> (usize, usize, usize) {
        let read = |name| fs::read_to_string(format!("/proc/{}/{name}", self.0.id())).unwrap();
        let status = read("status");
        let touched = status.split_whitespace().skip_while(|word| *word != "RssShmem:").nth(1);
        let open = fs::read_dir(format!("/proc/{}/fd", self.0.id())).unwrap().count();
        (open, read("maps").matches("memfd:gak").count(), touched.unwrap().parse().unwrap())
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
#[ignore = "not a test: the child process of those below"]
fn host() {
    let (Some(directory), Ok(pause)) = (env::var_os("SHM_DIR"), env::var("PAUSE_US")) else {
        return;
    };
    let (host, pause) = (open(directory.as_ref()), Duration::from_micros(pause.parse().unwrap()));
    let (_member, mut checker) = (host.join(DATA).unwrap(), Checker::default());
    let parent = std::os::unix::process::parent_id();
    for number in (0..).take_while(|_| std::os::unix::process::parent_id() == parent) {
        let bytes = datagram(std::process::id(), number);
        host.send(&[Transmit::one(Destination::Channel(DATA), &bytes)]);
        checker.receive(&*host, pause);
    }
}

#[test]
fn hosts_killed_at_random_under_load_tear_nothing_and_stop_nobody() {
    let place = tempdir().unwrap();
    let (survivor, mut random) = (open(place.path()), fastrand::Rng::with_seed(4));
    let (_member, mut checker) = (survivor.join(DATA).unwrap(), Checker::default());
    let start = || Host::start(place.path(), Duration::ZERO);
    let mut hosts = vec![start(), start()];
    for round in 0..60 {
        // Half the hosts die while setting up, and half once they are writing and reading.
        hosts.push(start());
        if round % 2 == 0 {
            thread::sleep(Duration::from_micros(random.u64(..15_000)));
            hosts.pop().unwrap().kill();
            continue;
        }
        until(|| {
            checker.receive(&*survivor, Duration::from_millis(1));
            checker.0.contains_key(&hosts[2].0.id())
        });
        let end = Instant::now() + Duration::from_micros(random.u64(..20_000));
        while Instant::now() < end {
            checker.receive(&*survivor, Duration::ZERO);
        }
        hosts.swap_remove(random.usize(..3)).kill();
    }
    hosts.into_iter().for_each(Host::kill);
    assert_eq!(dropped(&*survivor, "ring_malformed"), 0);
    until(|| {
        checker.receive(&*survivor, Duration::from_millis(1));
        files(place.path()).len() == 1
    });
}

#[test]
fn the_next_host_of_any_cluster_clears_what_a_killed_cluster_left() {
    let place = tempdir().unwrap();
    let host = Host::start(place.path(), Duration::from_millis(10));
    until(|| files(place.path()).len() == 1);
    host.kill();
    let left = files(place.path());
    assert_eq!(left.len(), 1);
    let _other = open(&place.path().join("."));
    assert!(!left[0].exists());
}

#[test]
fn a_subscriber_that_restarts_a_thousand_times_leaks_nothing() {
    let place = tempdir().unwrap();
    let publisher = Host::start(place.path(), Duration::from_micros(200));
    let subscribe = || {
        let (host, mut checker) = (open(place.path()), Checker::default());
        let _member = host.join(DATA).unwrap();
        until(|| {
            checker.receive(&*host, Duration::from_millis(100));
            !checker.0.is_empty()
        });
        host
    };
    let first = subscribe();
    let (open_files, mappings, touched_kib) = publisher.holdings();
    drop(first);
    (0..1000).for_each(|_| drop(subscribe()));
    until(|| {
        thread::sleep(Duration::from_millis(1));
        let now = publisher.holdings();
        now.0 < open_files && now.1 < mappings
    });
    // Its own ring is all that can still have grown, on a kernel that would not fill it at first.
    assert!(publisher.holdings().2 < touched_kib.max(8 << 10) + 512);
    assert_eq!(files(place.path()).len(), 1);
}
