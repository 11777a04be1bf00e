//! Runs `gak` under a deadline, and never leaves it running.

use std::io::{Read, Write};
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// Generous, since it only ever bounds a failure.
pub(crate) const DEADLINE: Duration = Duration::from_secs(120);

/// A cluster name that no other test, in this process or another, is using.
pub(crate) fn unique_cluster() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("test-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed))
}

/// Returns the first value that `check` gives, or panics at the deadline.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(start.elapsed() < DEADLINE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// `gak` with these arguments, and none of the caller's `GAK_*` settings.
pub(crate) fn gak(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_gak"));
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"GAK_") {
            command.env_remove(name);
        }
    }
    command.args(args);
    command
}

/// Runs `gak` to its end, with no input.
#[track_caller]
pub(crate) fn run(args: &[&str]) -> Finished {
    Running::start(&mut gak(args)).finish()
}

/// A process whose output is being collected. Dropping it kills it.
pub(crate) struct Running {
    child: Child,
    stdin: Option<ChildStdin>,
    stdout: Collector,
    stderr: Collector,
}

impl Running {
    pub(crate) fn start(command: &mut Command) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        Self {
            stdin: child.stdin.take(),
            stdout: Collector::start(child.stdout.take().unwrap()),
            stderr: Collector::start(child.stderr.take().unwrap()),
            child,
        }
    }

    pub(crate) fn write(&mut self, input: &[u8]) {
        self.stdin.as_mut().unwrap().write_all(input).unwrap();
    }

    pub(crate) fn stdout_so_far(&self) -> Vec<u8> {
        self.stdout.bytes.lock().unwrap().clone()
    }

    /// Waits until `text` appears on standard error, and returns all that has.
    #[track_caller]
    pub(crate) fn wait_for_stderr(&self, text: &str) -> String {
        wait_for(text, || {
            let ended = self.stderr.thread.as_ref().is_some_and(JoinHandle::is_finished);
            let so_far = Some(self.stderr.text()).filter(|so_far| so_far.contains(text));
            assert!(so_far.is_some() || !ended, "gak ended without saying {text:?}");
            so_far
        })
    }

    /// Sends a signal, such as `TERM`.
    pub(crate) fn signal(&self, name: &str) {
        let script = format!("kill -s {name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    /// Waits for the exit, with standard input still open.
    #[track_caller]
    pub(crate) fn wait(&mut self) -> ExitStatus {
        wait_for("gak to exit", || self.child.try_wait().unwrap())
    }

    /// Closes standard input and waits for the exit.
    #[track_caller]
    pub(crate) fn finish(mut self) -> Finished {
        self.stdin = None;
        let status = self.wait();
        Finished {
            status,
            stdout: String::from_utf8_lossy(&self.stdout.finish()).into_owned(),
            stderr: String::from_utf8_lossy(&self.stderr.finish()).into_owned(),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("gak's standard error:\n{}", self.stderr.text());
        }
    }
}

#[derive(Debug)]
pub(crate) struct Finished {
    pub(crate) status: ExitStatus,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Finished {
    /// Asserts success, and returns standard output.
    #[track_caller]
    pub(crate) fn success(self) -> String {
        assert!(self.status.success(), "{}: {}", self.status, self.stderr);
        self.stdout
    }

    /// Asserts a failure that is no panic, and returns standard error.
    #[track_caller]
    pub(crate) fn failure(self) -> String {
        assert!(matches!(self.status.code(), Some(1 | 2)), "{}: {}", self.status, self.stderr);
        self.stderr
    }
}

struct Collector {
    bytes: Arc<Mutex<Vec<u8>>>,
    thread: Option<JoinHandle<()>>,
}

impl Collector {
    fn start(mut pipe: impl Read + Send + 'static) -> Self {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&bytes);
        let thread = thread::spawn(move || {
            let mut buffer = [0; 1 << 16];
            while let Ok(len @ 1..) = pipe.read(&mut buffer) {
                sink.lock().unwrap().extend_from_slice(&buffer[..len]);
            }
        });
        Self { bytes, thread: Some(thread) }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock().unwrap()).into_owned()
    }

    /// Also fails if a child of the process outlives it and keeps the pipe open.
    #[track_caller]
    fn finish(&mut self) -> Vec<u8> {
        let thread = self.thread.take().unwrap();
        wait_for("gak's output to close", || thread.is_finished().then_some(()));
        self.bytes.lock().unwrap().clone()
    }
}
