//! The node's own thread, and the planner's.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use gak_channels::Time;
use parking_lot::MutexGuard;

use super::burst::LINGER;
use super::{Driver, Reader};
use crate::{Plan, PlanJob};

/// How often the node's thread looks whether a plan is ready.
const PLAN_POLL: Duration = Duration::from_millis(2);
/// Planning yields the processor to the data path.
const PLANNER_NICENESS: i32 = 10;

impl Driver {
    pub(crate) fn start(self: &Arc<Self>) -> io::Result<JoinHandle<()>> {
        let driver = Arc::clone(self);
        thread::Builder::new().name("gak".into()).spawn(move || driver.run())
    }

    fn run(&self) {
        let mut planning: Option<JoinHandle<(Plan, Duration)>> = None;
        let state = &mut self.lock();
        while !state.closed {
            state.alarm = Time::ZERO;
            let now = self.now();
            let mut wake_at = Time::NEVER;
            if now >= state.burst.tail_at {
                self.send_so_far(state, now);
                wake_at = now + 2 * LINGER; // If the burst goes on, it need not wake this thread.
            }
            if let Some(Ok((plan, took))) =
                planning.take_if(|thread| thread.is_finished()).map(JoinHandle::join)
            {
                state.engine.finish_job(plan, took);
                state.tick_at = now;
            }
            if now >= state.tick_at {
                self.tick(state, now);
            }
            if let Some(job) = state.engine.take_job() {
                let failed = |error: &_| tracing::error!("this host stops planning: {error}");
                planning = plan(job).inspect_err(failed).ok();
            }
            if planning.is_some() {
                wake_at = wake_at.min(now + PLAN_POLL);
            }

            state.alarm = wake_at.min(state.tick_at).min(state.burst.tail_at);
            let (caller_reads, rest) = (state.reader.is_some(), state.alarm - now);
            if state.lease.lapses(now, caller_reads) {
                self.read(state, Reader::Background, rest);
            } else {
                self.reset_alarm(state);
                MutexGuard::unlocked(state, || self.standby.wait());
            }
        }
    }
}

/// Runs a job on a thread of its own.
///
/// That thread never takes the engine's lock: at its low priority it could hold it for too long.
fn plan(job: PlanJob) -> io::Result<JoinHandle<(Plan, Duration)>> {
    thread::Builder::new().name("gak-planner".into()).spawn(move || {
        // On Linux this applies to the calling thread alone. If it is refused, planning goes on.
        _ = rustix::process::nice(PLANNER_NICENESS);
        let started = Instant::now();
        (job.run(), started.elapsed())
    })
}
