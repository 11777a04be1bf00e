//! Child processes that take orders, and answer, in lines of JSON.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Starts each answer, since some libraries log to standard output.
const MARK: &str = "probe:";

/// A child process. It is expected to exit when its input ends, and is killed if it does not.
#[derive(Debug)]
pub struct Worker {
    child: Child,
    answers: Receiver<String>,
}

impl Worker {
    /// Starts one.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = child.with_context(|| format!("cannot run {:?}", command.get_program()))?;
        let output = BufReader::new(child.stdout.take().context("the worker has no output")?);
        let (answer, answers) = mpsc::channel();
        thread::spawn(move || {
            let lines = output.lines().map_while(Result::ok);
            lines
                .filter_map(|line| Some(line.strip_prefix(MARK)?.to_owned()))
                .try_for_each(|line| answer.send(line))
        });
        Ok(Self { child, answers })
    }

    /// Gives an order, which the child takes with [`hear`].
    pub fn order(&mut self, order: &impl Serialize) -> Result<()> {
        let input = self.child.stdin.as_mut().context("the worker was dismissed")?;
        let line = serde_json::to_string(order)? + "\n";
        input.write_all(line.as_bytes()).context("a worker process has stopped")
    }

    /// Waits for what the child gives to [`tell`]. Its failure becomes the caller's.
    pub fn answer<T: DeserializeOwned>(&mut self, timeout: Duration) -> Result<T> {
        match self.answers.recv_timeout(timeout) {
            Ok(line) => serde_json::from_str::<Result<T, String>>(&line)?.map_err(|e| anyhow!(e)),
            Err(RecvTimeoutError::Timeout) => bail!("a worker process was silent for {timeout:?}"),
            Err(_) => bail!("a worker process has stopped ({})", self.child.wait()?),
        }
    }

    /// Ends the child's input, so that several can wind up at once.
    pub fn dismiss(&mut self) {
        self.child.stdin = None;
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.dismiss();
        // Its output closes when it exits.
        while self.answers.recv_timeout(Duration::from_secs(3)).is_ok() {}
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// In a worker, waits for the next order. There is none once the parent has finished, or died.
pub fn hear<T: DeserializeOwned>() -> Result<Option<T>> {
    let Some(line) = io::stdin().lines().next().transpose()? else { return Ok(None) };
    serde_json::from_str(&line).map(Some).context("standard input is not an order from a benchmark")
}

/// In a worker, answers the parent.
pub fn tell<T: Serialize>(answer: Result<T>) -> Result<()> {
    let answer = answer.map_err(|error| format!("{error:#}"));
    Ok(writeln!(io::stdout(), "{MARK}{}", serde_json::to_string(&answer)?)?)
}
