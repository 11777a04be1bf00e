//! Runs an [`Engine`] in real time.
//!
//! One lock guards the engine, and is taken per batch of datagrams. One thread at a time, the
//! *reader*, waits on the fabric. Any caller that has to wait becomes the reader if it can, so an
//! update goes from the kernel to the application with no hand-over between threads. The node's
//! own thread reads only when their `lease` has run out, and keeps the timers.

mod alarm;
mod background;
mod burst;
mod lease;
mod sending;

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gak_addresser::Flush;
use gak_channels::{Fabric, Time};
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::Notify;

use self::alarm::Alarm;
use self::burst::Burst;
use self::lease::Lease;
use crate::{Engine, Error, Wait};

/// A spinning reader looks at the clock after so many empty polls of the fabric.
const POLLS_PER_LOOK: usize = 16;
/// It takes the lock again after so many looks.
const LOOKS: usize = 4;

pub(crate) type Guard<'a> = MutexGuard<'a, State>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reader {
    Caller,
    Background,
}

pub(crate) struct State {
    pub(crate) engine: Engine,
    pub(crate) closed: bool,
    /// When the engine needs its next tick.
    tick_at: Time,
    reader: Option<Reader>,
    lease: Lease,
    /// When the node's thread will wake, if the lease does not run out first.
    alarm: Time,
    tasks_wait: bool,
    /// This host has published to itself, and nobody has been told yet.
    delivered_here: bool,
    burst: Burst,
}

pub(crate) struct Driver {
    state: Mutex<State>,
    fabric: Arc<dyn Fabric>,
    wait: Wait,
    origin: Instant,
    /// Tell waiting threads, and tasks, that anything may have changed.
    changed: Condvar,
    changed_for_tasks: Notify,
    /// Where the node's thread rests while callers read.
    standby: Alarm,
}

/// Has every waiter look again, when it is dropped.
pub(crate) struct News<'a> {
    driver: &'a Driver,
    for_reader: bool,
    for_tasks: bool,
}

impl Drop for News<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.for_reader {
            self.driver.fabric.wake();
        }
        self.driver.changed.notify_all();
        if self.for_tasks {
            self.driver.changed_for_tasks.notify_waiters();
        }
    }
}

impl Driver {
    /// Takes an engine that was started at [`Time::ZERO`].
    pub(crate) fn new(engine: Engine, fabric: Arc<dyn Fabric>, wait: Wait) -> io::Result<Self> {
        let state = State {
            engine,
            closed: false,
            tick_at: Time::ZERO,
            reader: None,
            lease: Lease::new(fabric.receive_buffer()),
            alarm: Time::ZERO,
            tasks_wait: false,
            delivered_here: false,
            burst: Burst::new(),
        };
        Ok(Self {
            state: Mutex::new(state),
            fabric,
            wait,
            origin: Instant::now(),
            changed: Condvar::new(),
            changed_for_tasks: Notify::new(),
            standby: Alarm::new()?,
        })
    }

    #[inline]
    pub(crate) fn lock(&self) -> Guard<'_> {
        self.state.lock()
    }

    #[inline]
    pub(crate) fn now(&self) -> Time {
        Time::ZERO + self.origin.elapsed()
    }

    /// Waits until `ready` gives a value, or for `timeout`. With zero, it polls the fabric once.
    #[inline]
    pub(crate) fn wait_for<T>(
        &self,
        state: &mut Guard<'_>,
        timeout: Duration,
        mut ready: impl FnMut(&mut State) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let mut deadline = None;
        loop {
            if let Some(value) = ready(state) {
                return Ok(Some(value));
            }
            if state.closed {
                return Err(Error::Closed);
            }
            let now = self.now();
            if deadline.is_some_and(|deadline| now >= deadline) {
                return Ok(None);
            }
            let left = *deadline.get_or_insert(now + timeout) - now;
            self.end_burst(state, || now);
            drop(self.own_news(state));
            match state.reader {
                None => self.read_as_caller(state, now, left),
                Some(reader) => {
                    if reader == Reader::Background {
                        self.change_lease(state, |lease| lease.renew(now));
                    }
                    if !left.is_zero() {
                        self.changed.wait_for(state, left.min(Duration::from_secs(3600)));
                    }
                }
            }
        }
    }

    /// Waits for `ready` without holding up the caller's thread. The node's thread does the reading.
    pub(crate) async fn wait_async<T>(
        &self,
        mut ready: impl FnMut(&mut State) -> Option<T>,
    ) -> Result<T, Error> {
        loop {
            let changed = self.changed_for_tasks.notified();
            {
                let _news;
                let state = &mut self.lock();
                if let Some(value) = ready(state) {
                    _news = self.own_news(state);
                    return Ok(value);
                }
                if state.closed {
                    return Err(Error::Closed);
                }
                state.tasks_wait = true;
                self.end_burst(state, || self.now());
            }
            changed.await;
        }
    }

    #[inline]
    fn read_as_caller(&self, state: &mut Guard<'_>, now: Time, timeout: Duration) {
        let sleep = if self.wait == Wait::Block { timeout } else { Duration::ZERO };
        self.change_lease(state, |lease| lease.begin_read(now, sleep));
        let end = self.read(state, Reader::Caller, timeout);
        let end = end.unwrap_or_else(|| if timeout.is_zero() { now } else { self.now() });
        self.change_lease(state, |lease| lease.end_read(now..end));
    }

    /// Takes one batch from the fabric, waiting up to `timeout` for it. Returns the time, if it had
    /// to look at the clock.
    fn read(&self, state: &mut Guard<'_>, reader: Reader, timeout: Duration) -> Option<Time> {
        let spin = self.wait == Wait::Spin && reader == Reader::Caller && !timeout.is_zero();
        let arrival = Cell::new(None);
        state.reader = Some(reader);
        let received = MutexGuard::unlocked(state, || {
            let sink = &mut |received: gak_channels::Received<'_>| {
                let now = arrival.get().unwrap_or_else(|| self.now());
                arrival.set(Some(now));
                let state = &mut *self.lock();
                state.lease.arrived = state.lease.arrived.saturating_add(received.bytes.len());
                for datagram in received.datagrams() {
                    state.tick_at = state.tick_at.min(state.engine.protocol.handle(now, datagram));
                }
            };
            if !spin {
                return self.fabric.receive(timeout.min(Duration::from_secs(1)), sink) > 0;
            }
            (0..LOOKS).any(|_| {
                // Read while there is nothing to do, and not while an update waits.
                arrival.set(Some(self.now()));
                (0..POLLS_PER_LOOK).any(|_| self.fabric.receive(Duration::ZERO, sink) > 0)
            })
        });
        state.reader = None;
        if reader == Reader::Background {
            state.alarm = Time::ZERO; // It is awake.
        }
        if let Some(now) = arrival.get().filter(|_| received) {
            if now >= state.tick_at {
                self.tick(state, self.now());
            }
            let tick_at = state.tick_at;
            self.set_alarm(state, tick_at);
        }
        self.notify(state);
        arrival.get()
    }

    /// Runs the engine's timers, and whatever the application has just asked of it.
    pub(crate) fn tick(&self, state: &mut State, now: Time) {
        if state.closed {
            return;
        }
        state.tick_at = state.engine.tick(now);
        let has_job = state.engine.protocol.has_job();
        self.set_alarm(state, if has_job { now } else { state.tick_at });
        self.notify(state);
    }

    /// Has the node's thread tick as soon as it can, which lets more changes gather first.
    pub(crate) fn tick_soon(&self, state: &mut State) {
        self.schedule(state, Time::ZERO);
    }

    #[inline]
    fn schedule(&self, state: &mut State, tick_at: Time) {
        state.tick_at = state.tick_at.min(tick_at);
        self.set_alarm(state, tick_at);
    }

    /// Has every waiter look again, a caller that is waiting on the fabric too.
    #[inline]
    pub(crate) fn notify(&self, state: &mut State) {
        drop(self.news(state));
    }

    #[inline]
    fn news(&self, state: &mut State) -> News<'_> {
        state.delivered_here = false;
        let for_reader = state.reader == Some(Reader::Caller) && self.wait == Wait::Block;
        News { driver: self, for_reader, for_tasks: std::mem::take(&mut state.tasks_wait) }
    }

    /// Word of what this host has published to itself, if it has. Drop it after the lock: a
    /// receiver that is woken sooner takes the processor, only to wait for that lock.
    #[inline]
    pub(crate) fn own_news(&self, state: &mut State) -> Option<News<'_>> {
        state.delivered_here.then(|| self.news(state))
    }

    /// Sends what is queued, says goodbye, and ends every wait.
    pub(crate) fn close(&self) {
        let state = &mut *self.lock();
        if !std::mem::replace(&mut state.closed, true) {
            state.engine.send(|| self.now(), Flush::All);
            state.engine.leave(self.now());
            self.set_alarm(state, Time::ZERO);
            self.notify(state);
        }
    }
}
