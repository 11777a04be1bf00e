//! Two processes with a link between them.

use std::net::Ipv4Addr;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{End, Link, Load, Outcome, Role, Trial, Wait, Worker, hear, machine, play, tell};

/// How long a process may take over anything but a trial's own length.
const GRACE: Duration = Duration::from_secs(30);

/// The parent's hold on the two ends.
#[derive(Debug)]
pub struct Pair {
    near: Worker,
    far: Worker,
    trials: u8,
}

impl Pair {
    /// Starts both ends, and waits until a message makes the round trip.
    ///
    /// `host` gives each end's address, and a command that calls [`serve`].
    pub fn start(
        host: impl Fn(Role) -> (Ipv4Addr, Command),
        wait: Wait,
        options: &impl Serialize,
    ) -> Result<Self> {
        let (near, far) = (host(Role::Near), host(Role::Far));
        let addresses = (near.0, far.0);
        let open = |role: Role, mut command: Command, far_address| -> Result<(Worker, String)> {
            let (local, remote) = role.orient(addresses.0, addresses.1);
            let mut worker = Worker::spawn(&mut command)?;
            worker.order(&End { role, wait, local, remote, far_address, options })?;
            let address = worker.answer(GRACE)?;
            Ok((worker, address))
        };
        let (far, far_address) = open(Role::Far, far.1, String::new())?;
        let (near, _) = open(Role::Near, near.1, far_address)?;

        let mut pair = Self { near, far, trials: 0 };
        let (began, mut length) = (Instant::now(), Duration::from_millis(20));
        while pair.run(Load::PingPong, length)?.per_s == 0.0 {
            ensure!(began.elapsed() < GRACE, "no message made the round trip in {GRACE:?}");
            length = (length * 2).min(Duration::from_secs(1));
        }
        Ok(pair)
    }

    /// Measures one load for `length`, after a warm-up.
    pub fn run(&mut self, load: Load, length: Duration) -> Result<Outcome> {
        self.trials = self.trials.wrapping_add(1);
        let trial = Trial::new(self.trials, load, length);
        self.far.order(&trial)?;
        self.near.order(&trial)?;
        let timeout = length * 2 + GRACE;
        Ok(trial.outcome(self.near.answer(timeout)?, self.far.answer(timeout)?))
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        self.near.dismiss();
        self.far.dismiss();
    }
}

/// Is one end of a [`Pair`]: pins this process, opens the link, and plays each trial ordered.
pub fn serve<Options: DeserializeOwned, L: Link>(
    open: impl FnOnce(&End<Options>) -> Result<L>,
) -> Result<()> {
    let Some(end) = hear::<End<Options>>()? else { return Ok(()) };
    // A container may forbid pinning. The figures are then noisier, but still true.
    let _ = machine::pin(end.role);
    let mut link = match open(&end) {
        Ok(link) => link,
        Err(error) => return tell::<()>(Err(error)),
    };
    tell(Ok(link.address()))?;
    while let Some(trial) = hear()? {
        tell(play(&mut link, end.role, &trial))?;
    }
    Ok(())
}
