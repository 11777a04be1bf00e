//! The node's own thread, and the planner's.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use gak_channels::Time;

use super::burst::LINGER;
use super::{Driver, Reader};
use crate::{Plan, PlanJob};

/// How long the node's thread leaves the fabric to callers before it checks that they still read:
/// at least, and at most.
const NAPS: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(16));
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
        let (mut nap, trickle) = (NAPS.0, self.fabric.receive_buffer() / 16);
        // When callers are next taken to have stopped reading, unless they have read again.
        let mut look_at = Time::ZERO;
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

            if now >= look_at && (std::mem::take(&mut state.caller_reads) || state.reader.is_some())
            {
                // Each look takes the processor from a caller. One that is waiting on the fabric
                // needs few, unless the fabric's buffer would soon fill if it went away.
                let tolerated = if state.reader.is_some() { trickle } else { 0 };
                let busy = std::mem::take(&mut state.arrived) > tolerated;
                nap = if busy { NAPS.0 } else { (2 * nap).min(NAPS.1) };
                look_at = now + nap;
            }
            wake_at = wake_at.min(state.tick_at).min(state.burst.tail_at);
            if now < look_at {
                state.alarm = wake_at.min(look_at);
                let rest = state.alarm - now;
                self.standby.wait_for(state, rest);
            } else {
                state.alarm = wake_at;
                self.read(state, Reader::Background, wake_at - now);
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
