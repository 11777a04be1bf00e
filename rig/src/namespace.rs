//! One network namespace, removed on drop.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsFd;
use std::process::{self, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{panic, thread};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

pub(crate) struct Namespace {
    pub(crate) name: String,
}

impl Namespace {
    pub(crate) fn new(ipv6: bool) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("gak-rig-{}-{}", process::id(), COUNT.fetch_add(1, Relaxed));
        if let Err(why) = execute(Command::new("ip").args(["netns", "add", &name]), "") {
            panic!("the rig needs root and iproute2: {why}");
        }
        let namespace = Self { name };
        namespace.run(|| {
            // IPv6 chatters, which would show in the counters. A kernel without it has no such files.
            let (setting, value) = if ipv6 { ("accept_dad", "0") } else { ("disable_ipv6", "1") };
            let _ = fs::write(format!("/proc/sys/net/ipv6/conf/default/{setting}"), value);
        });
        namespace
    }

    pub(crate) fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            let file = File::open(format!("/run/netns/{}", self.name)).expect("the namespace");
            move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network))
                .expect("entering the namespace");
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|p| panic::resume_unwind(p))
    }

    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name]).arg(program);
        command
    }

    /// Runs a command line of plain words inside, and returns what it printed.
    pub(crate) fn try_output(&self, line: &str, input: &str) -> Result<String, String> {
        let mut words = line.split_whitespace();
        self.run(|| execute(Command::new(words.next().unwrap_or_default()).args(words), input))
    }

    pub(crate) fn output(&self, line: &str, input: &str) -> String {
        self.try_output(line, input).unwrap_or_else(|why| panic!("{why}\n{input}"))
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if let Err(why) = execute(Command::new("ip").args(["netns", "delete", &self.name]), "") {
            eprintln!("{why}");
        }
    }
}

fn execute(command: &mut Command, input: &str) -> Result<String, String> {
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let output = child.and_then(|mut child| {
        // If it stops reading early, its status says why.
        let _ = child.stdin.take().map(|mut stdin| stdin.write_all(input.as_bytes()));
        child.wait_with_output()
    });
    match output {
        Ok(output) if output.status.success() => Ok(String::from_utf8_lossy(&output.stdout).into()),
        Ok(output) => Err(format!("{command:?}: {}", String::from_utf8_lossy(&output.stderr))),
        Err(cause) => Err(format!("{command:?}: {cause}")),
    }
}
