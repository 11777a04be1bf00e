//! When the node's thread wakes.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use gak_channels::Time;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

use super::lease::Lease;
use super::{Driver, Reader, State};

/// The shortest setting, since zero would turn the timer off, and the longest.
const DELAYS: (Duration, Duration) = (Duration::from_nanos(1), Duration::from_secs(3600));

/// A timer that any thread can move, sooner or later, without waking the one that waits for it.
pub(super) struct Alarm(OwnedFd);

impl Alarm {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?))
    }

    /// Replaces the last setting, even one that has run out unnoticed.
    fn set(&self, delay: Duration) {
        let delay = delay.clamp(DELAYS.0, DELAYS.1);
        let it_value =
            Timespec { tv_sec: delay.as_secs() as _, tv_nsec: delay.subsec_nanos() as _ };
        let once = Itimerspec { it_value, it_interval: Timespec::default() };
        // It fails only for a bad descriptor or a bad time.
        _ = timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &once);
    }

    /// A signal ends the wait early.
    pub(super) fn wait(&self) {
        _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

impl Driver {
    /// Makes sure that the node's thread is awake by `at`.
    #[inline]
    pub(super) fn set_alarm(&self, state: &mut State, at: Time) {
        if at < state.alarm {
            state.alarm = at;
            if at < state.lease.until() || state.reader == Some(Reader::Background) {
                self.reset_alarm(state);
            }
        }
    }

    /// Makes sure that it is awake when the lease runs out, and no sooner for that.
    #[inline]
    pub(super) fn change_lease(&self, state: &mut State, change: impl FnOnce(&mut Lease)) {
        let before = state.lease.until();
        change(&mut state.lease);
        let after = state.lease.until();
        if after != before && before.min(after) < state.alarm {
            self.reset_alarm(state);
        }
    }

    pub(super) fn reset_alarm(&self, state: &State) {
        if state.reader == Some(Reader::Background) {
            self.fabric.wake();
        } else {
            self.standby.set(state.alarm.min(state.lease.until()) - self.now());
        }
    }
}
