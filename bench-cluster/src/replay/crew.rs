//! The hosts' processes, as the coordinator sees them.

use std::io::{BufReader, Write};
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use super::Machine;
use super::message::{self, Order, Report, VERSION};
use crate::RunError;

/// How long a host may take over anything. It is generous, as it only ever bounds a failure.
pub(super) const PATIENCE: Duration = Duration::from_secs(120);
/// sshd starts to refuse connections when ten are waiting to log in.
const STARTING_AT_ONCE: usize = 8;
/// Time for hosts to leave the cluster and exit before they are killed.
const PARTING: Duration = Duration::from_secs(5);

/// A host, and its report or the line that was not one. `None` when its output has closed.
type Heard = (usize, Option<Result<Report, String>>);

/// Every host's process. Dropping this ends them all.
pub(super) struct Crew {
    members: Vec<Member>,
    heard: Receiver<Heard>,
}

struct Member {
    name: String,
    child: Child,
    /// A thread writes these, so that a frozen host cannot freeze the coordinator.
    orders: Option<Sender<Arc<str>>>,
    greeted: bool,
}

impl Crew {
    /// Starts a process for each of `hosts`, on each of `machines` in turn.
    pub(super) fn start(hosts: &[u64], machines: &[Machine]) -> Result<Self, RunError> {
        let (tell, heard) = mpsc::channel();
        let mut crew = Self { members: Vec::new(), heard };
        let placed: Vec<_> = hosts.iter().zip(machines.iter().cycle()).collect();
        for batch in placed.chunks(STARTING_AT_ONCE) {
            let first = crew.members.len();
            for (host, machine) in batch {
                let (name, index) = (machine.describe(**host), crew.members.len());
                crew.members.push(Member::start(name, machine, index, tell.clone())?);
            }
            let versions = crew.gather_from(first, "start", |report| match report {
                Report::Hello { version } => Some(version),
                _ => None,
            })?;
            if let Some(at) = versions.iter().position(|version| *version != VERSION) {
                return Err(crew.blame(first + at, "it runs another version of gak".into()));
            }
        }
        Ok(crew)
    }

    pub(super) fn tell(&self, host: usize, order: &Order) {
        self.members[host].send(message::encode(order).into());
    }

    pub(super) fn tell_all(&self, order: &Order) {
        let line: Arc<str> = message::encode(order).into();
        self.members.iter().for_each(|member| member.send(Arc::clone(&line)));
    }

    /// The next report from any host, or `None` at `deadline`. A host's failure is an error.
    pub(super) fn hear(&mut self, deadline: Instant) -> Result<Option<(usize, Report)>, RunError> {
        loop {
            let wait = deadline.saturating_duration_since(Instant::now());
            let Ok((host, heard)) = self.heard.recv_timeout(wait) else { return Ok(None) };
            let member = &mut self.members[host];
            let cause = match heard {
                Some(Ok(Report::Failed(cause))) => cause,
                Some(Ok(report)) => {
                    member.greeted = true;
                    return Ok(Some((host, report)));
                }
                // A login script may print before gak does.
                Some(Err(_)) if !member.greeted && !wait.is_zero() => continue,
                Some(Err(line)) => format!("it printed {line}, which is no report"),
                None => format!("it ended early ({})", member.end(Instant::now() + PARTING)),
            };
            return Err(self.blame(host, cause));
        }
    }

    /// Waits for the report that `pick` accepts from every host. `task` completes "did not ...".
    pub(super) fn gather<T>(
        &mut self,
        task: &str,
        pick: impl FnMut(Report) -> Option<T>,
    ) -> Result<Vec<T>, RunError> {
        self.gather_from(0, task, pick)
    }

    fn gather_from<T>(
        &mut self,
        first: usize,
        task: &str,
        mut pick: impl FnMut(Report) -> Option<T>,
    ) -> Result<Vec<T>, RunError> {
        let deadline = Instant::now() + PATIENCE;
        let mut answers: Vec<_> = self.members.iter().map(|_| None).collect();
        while let Some(at) = answers[first..].iter().position(Option::is_none) {
            let (host, report) = self.hear(deadline)?.ok_or_else(|| self.late(first + at, task))?;
            answers[host] = answers[host].take().or_else(|| pick(report));
        }
        Ok(answers.drain(first..).flatten().collect())
    }

    pub(super) fn late(&self, host: usize, task: &str) -> RunError {
        self.blame(host, format!("it did not {task} within {PATIENCE:?}"))
    }

    fn blame(&self, host: usize, cause: String) -> RunError {
        RunError::Host { host: self.members[host].name.clone(), cause }
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.members.iter_mut().for_each(|member| member.orders = None);
        let deadline = Instant::now() + PARTING;
        self.members.iter_mut().for_each(|member| drop(member.end(deadline)));
    }
}

impl Member {
    fn start(
        name: String,
        machine: &Machine,
        index: usize,
        tell: Sender<Heard>,
    ) -> Result<Self, RunError> {
        let mut command = machine.command();
        let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = started.map_err(|cause| RunError::Host {
            host: name.clone(),
            cause: format!("cannot run {}: {cause}", command.get_program().display()),
        })?;
        let (orders, lines) = mpsc::channel::<Arc<str>>();
        if let (Some(mut input), Some(output)) = (child.stdin.take(), child.stdout.take()) {
            thread::spawn(move || {
                lines.iter().try_for_each(|line| input.write_all(line.as_bytes()))
            });
            thread::spawn(move || {
                let mut output = BufReader::new(output);
                let reports = std::iter::from_fn(|| message::read(&mut output));
                reports.map(Some).chain([None]).try_for_each(|heard| tell.send((index, heard)).ok())
            });
        }
        Ok(Self { name, child, orders: Some(orders), greeted: false })
    }

    /// A host that has gone is noticed by its output closing.
    fn send(&self, line: Arc<str>) {
        let _ = self.orders.as_ref().map(|orders| orders.send(line));
    }

    /// Lets the process exit by itself until `deadline`, then kills it. Says how it ended.
    fn end(&mut self, deadline: Instant) -> String {
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        let _ = self.child.kill();
        self.child.wait().map_or_else(|cause| cause.to_string(), |status| status.to_string())
    }
}
