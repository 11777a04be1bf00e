//! Clocks and processors.

use std::time::Duration;

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::Pid;

use crate::Role;

/// Nanoseconds on the monotonic clock, which all processes on a machine share.
#[inline]
pub fn now_ns() -> u64 {
    read(ClockId::CLOCK_MONOTONIC)
}

/// The processor time that all of this process's threads have used, in the kernel too.
pub fn cpu_ns() -> u64 {
    read(ClockId::CLOCK_PROCESS_CPUTIME_ID)
}

/// Measures the time that a hypervisor gives this machine's processors to others.
#[derive(Clone, Copy, Debug)]
pub struct Theft {
    stolen: u64,
    all: u64,
}

impl Theft {
    /// Starts now.
    pub fn begin() -> Self {
        let stat = std::fs::read_to_string("/proc/stat").unwrap_or_default();
        // The first line is `cpu`, then ticks by use, of which the eighth is steal.
        let fields = stat.split_whitespace().skip(1).take(8);
        let ticks: Vec<u64> = fields.map_while(|field| field.parse().ok()).collect();
        Self { stolen: ticks.get(7).copied().unwrap_or(0), all: ticks.iter().sum() }
    }

    /// The share of all processor time since it began. Zero if the kernel does not say.
    pub fn share(&self) -> f64 {
        let now = Self::begin();
        now.stolen.saturating_sub(self.stolen) as f64
            / now.all.saturating_sub(self.all).max(1) as f64
    }
}

/// Sleeps until [`now_ns`] reaches `deadline_ns`.
pub fn sleep_until(deadline_ns: u64) {
    std::thread::sleep(Duration::from_nanos(deadline_ns.saturating_sub(now_ns())));
}

#[inline]
fn read(clock: ClockId) -> u64 {
    let time = clock_gettime(clock).expect("Linux always has this clock");
    Duration::from(time).as_nanos() as u64
}

/// The processors that one end gets: half of those allowed, or the only one.
pub fn processors(role: Role) -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).context("cannot read the CPU affinity")?;
    let all: Vec<_> = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    let (low, high) = all.split_at(all.len() / 2);
    Ok(if role == Role::Near && !low.is_empty() { low } else { high }.to_vec())
}

/// Confines this thread, and those that it starts, to its end's [`processors`].
pub fn pin(role: Role) -> Result<()> {
    let mut set = CpuSet::new();
    processors(role)?.into_iter().try_for_each(|cpu| set.set(cpu))?;
    sched_setaffinity(Pid::from_raw(0), &set).context("cannot set the CPU affinity")
}
