//! Waits on many sockets at once, with a timeout finer than a millisecond.

use std::ffi::c_int;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use socket2::Socket;

use super::check;

/// The waker's token, which names no socket.
const WAKER: usize = usize::MAX;
/// A longer wait returns early, which keeps its seconds within any `time_t`.
const MAX_WAIT: Duration = Duration::from_secs(3600);

pub(crate) struct Poller {
    epoll: OwnedFd,
    waker: File,
    /// Cleared where `epoll_pwait2` is missing (before Linux 5.11) or a sandbox forbids it.
    has_fine_wait: AtomicBool,
}

impl Poller {
    /// The most sockets that one wait reports. Epoll takes turns among the rest.
    pub(crate) const MAX_READY: usize = 8;

    pub(crate) fn new() -> io::Result<Self> {
        // SAFETY: neither call takes a pointer, and each returns a descriptor that nobody else owns.
        let (epoll, waker) = unsafe {
            let epoll = OwnedFd::from_raw_fd(check(libc::epoll_create1(libc::EPOLL_CLOEXEC))?);
            let flags = libc::EFD_CLOEXEC | libc::EFD_NONBLOCK;
            (epoll, File::from_raw_fd(check(libc::eventfd(0, flags))?))
        };
        let poller = Self { epoll, waker, has_fine_wait: AtomicBool::new(true) };
        // Edge-triggered, each write is reported once and need never be read.
        poller.add(poller.waker.as_raw_fd(), libc::EPOLLIN | libc::EPOLLET, WAKER)?;
        Ok(poller)
    }

    pub(crate) fn watch(&self, socket: &Socket, token: usize) -> io::Result<()> {
        self.add(socket.as_raw_fd(), libc::EPOLLIN, token)
    }

    fn add(&self, fd: RawFd, events: c_int, token: usize) -> io::Result<()> {
        let mut event = libc::epoll_event { events: events as u32, u64: token as u64 };
        let epoll = self.epoll.as_raw_fd();
        // SAFETY: `event` is valid for the call, and the kernel copies it.
        check(unsafe { libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, fd, &mut event) }).map(drop)
    }

    pub(crate) fn wake(&self) {
        // It could fail only after 2^64 wakes.
        let _ = (&self.waker).write(&1_u64.to_ne_bytes());
    }

    /// Fills `ready` with the tokens of what is ready, and returns how many.
    #[inline]
    pub(crate) fn wait(&self, timeout: Duration, ready: &mut [usize; Self::MAX_READY]) -> usize {
        let mut events = [libc::epoll_event { events: 0, u64: 0 }; Self::MAX_READY];
        let count = if timeout.is_zero() {
            self.poll(&mut events)
        } else {
            self.sleep(timeout.min(MAX_WAIT), &mut events)
        };
        // An error is a signal, which only ends the wait early.
        let events = &events[..count.unwrap_or(0) as usize];
        ready.iter_mut().zip(events).for_each(|(token, event)| *token = event.u64 as usize);
        events.len()
    }

    fn poll(&self, events: &mut [libc::epoll_event]) -> io::Result<c_int> {
        let (epoll, most) = (self.epoll.as_raw_fd(), events.len() as c_int);
        // SAFETY: the kernel writes at most `most` events.
        check(unsafe { libc::epoll_wait(epoll, events.as_mut_ptr(), most, 0) })
    }

    fn sleep(&self, timeout: Duration, events: &mut [libc::epoll_event]) -> io::Result<c_int> {
        let (epoll, most) = (self.epoll.as_raw_fd(), events.len() as c_int);
        let (seconds, nanoseconds) = (timeout.as_secs() as i64, i64::from(timeout.subsec_nanos()));
        if self.has_fine_wait.load(Relaxed) {
            let (time, no_mask) = ([seconds, nanoseconds], ptr::null::<libc::sigset_t>());
            let (call, events) = (libc::SYS_epoll_pwait2, events.as_mut_ptr());
            // SAFETY: the kernel writes at most `most` events, and reads a `__kernel_timespec`,
            // which is two 64-bit integers everywhere. Older C libraries have no wrapper.
            let count =
                unsafe { libc::syscall(call, epoll, events, most, &time, no_mask, 0_usize) };
            match check(count as c_int) {
                Err(cause) if cause.kind() != io::ErrorKind::Interrupted => {
                    self.has_fine_wait.store(false, Relaxed);
                }
                result => return result,
            }
        }
        let time = libc::timespec { tv_sec: seconds as _, tv_nsec: nanoseconds as _ };
        let mut wanted = libc::pollfd { fd: epoll, events: libc::POLLIN, revents: 0 };
        // SAFETY: `wanted` is one valid `pollfd`, and `time` is valid for the call.
        check(unsafe { libc::ppoll(&mut wanted, 1, &time, ptr::null()) })?;
        self.poll(events)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    #[test]
    fn an_older_kernel_still_waits_and_wakes() {
        let (poller, mut ready) = (Poller::new().unwrap(), [0; Poller::MAX_READY]);
        poller.has_fine_wait.store(false, Relaxed);
        poller.wake();
        assert_eq!((poller.wait(Duration::from_secs(30), &mut ready), ready[0]), (1, WAKER));
        let (start, timeout) = (Instant::now(), Duration::from_micros(700));
        assert_eq!(poller.wait(timeout, &mut ready), 0);
        assert!(start.elapsed() >= timeout);
    }
}
