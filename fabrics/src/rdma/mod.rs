//! Makes a fabric of an RDMA [`Endpoint`].
//!
//! A UDP fabric runs beside the endpoint. It gives each host its address, and carries the control
//! channel and the notices from which the [`directory`] is built. Unicast and the data channels
//! travel by the endpoint alone.

mod directory;
mod endpoint;
mod host;
mod queue;
mod state;
mod wire;

use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, mem};

use gak::{ChannelId, Costs, Limits, Tag};
use gak_channels::{Address, Channel, Fabric, FabricError, Received, Transmit};
use parking_lot::{Mutex, MutexGuard};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};

pub(crate) use self::endpoint::{Endpoint, Peer, Profile, Wait};
use self::queue::Queue;
use self::state::State;
pub(crate) use self::wire::Header;
use self::wire::{CONTROL_PREFIX, Notice, Purpose};
use crate::FabricOptions;
use crate::multicast::Multicast;

/// How long other hosts are given to act on a greeting or a goodbye.
const REACTION: Duration = Duration::from_millis(20);
/// How long a new host may take to connect to them.
const CONNECTING: Duration = Duration::from_secs(2);
/// How long a closing host lets its last sends complete.
const CLOSING: Duration = Duration::from_millis(200);
/// The naps between polls of an endpoint that cannot signal grow with idleness, up to this.
const LONGEST_NAP: Duration = Duration::from_millis(1);

struct Shared<E: Endpoint> {
    state: Mutex<State<E>>,
    /// An eventfd that ends the receiving thread's wait.
    bell: OwnedFd,
    woken: AtomicBool,
    closed: AtomicBool,
}

impl<E: Endpoint> Shared<E> {
    /// Runs `work` for any thread but the receiving one, which is told of what `work` took in.
    fn with<T>(&self, work: impl FnOnce(&mut State<E>) -> T) -> T {
        let mut state = self.state.lock();
        let outcome = work(&mut state);
        if !state.queue.is_empty() && mem::take(&mut state.sleeping) {
            self.ring();
        }
        outcome
    }

    fn ring(&self) {
        let _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
    }

    /// Drives the endpoint until everything has been sent and nothing more arrives, or for `patience`.
    fn settle(&self, patience: Duration) {
        let deadline = Instant::now() + patience;
        let busy = |state: &mut State<E>| {
            let before = state.arrivals;
            state.progress();
            state.stalled || state.endpoint.is_sending() || state.arrivals != before
        };
        while self.with(busy) && Instant::now() < deadline {
            thread::sleep(host::RETRY_INTERVAL);
        }
    }

    fn run_directory(&self, ip: &dyn Fabric) {
        while !self.closed.load(Acquire) {
            let timeout = self.with(|state| state.tend(Instant::now()));
            ip.receive(timeout, &mut |received| {
                self.with(|state| received.datagrams().for_each(|datagram| state.hear(datagram)));
            });
        }
    }
}

/// Opens the UDP fabric, and then an endpoint on the same interface.
pub(crate) fn open<E: Endpoint>(
    options: &FabricOptions,
    endpoint: impl FnOnce(&Multicast) -> Result<E, FabricError>,
) -> Result<Arc<dyn Fabric>, FabricError> {
    let udp = Multicast::open(options)?;
    let endpoint = endpoint(&udp)?;
    // Sealed by itself, or anyone could redirect a closed cluster's traffic with a notice.
    let ip = crate::seal_if_keyed(Arc::new(udp), options)?;
    Ok(Arc::new(Rdma::start(options, ip, endpoint)?))
}

/// One host's end of an RDMA fabric.
struct Rdma<E: Endpoint> {
    shared: Arc<Shared<E>>,
    ip: Arc<dyn Fabric>,
    profile: Profile,
    limits: Limits,
    /// Swapped with the state's queue, so that the sink runs without the lock.
    delivering: Mutex<Queue>,
    directory: Option<JoinHandle<()>>,
}

impl<E: Endpoint> Rdma<E> {
    fn start(
        options: &FabricOptions,
        ip: Arc<dyn Fabric>,
        endpoint: E,
    ) -> Result<Self, FabricError> {
        let failed =
            |cause: io::Error| FabricError::Io { action: "start the fabric".into(), cause };
        let profile = endpoint.profile().clone();
        let mut limits = Limits::new(options.channels);
        limits.point_to_point = !profile.multicast;
        let [cluster @ .., _, _, _, _, _] = Tag::named(&options.cluster).0.to_le_bytes();
        let own = Notice {
            purpose: Purpose::Tell,
            dialect: Tag::named(&profile.dialect).0,
            incarnation: fastrand::u64(..) ^ u64::from(std::process::id()),
            revision: 0,
            address: ip.address(),
            endpoint: profile.name.clone(),
            channels: Default::default(),
        };
        let state = Mutex::new(State {
            endpoint,
            ip: ip.clone(),
            cluster,
            channels: options.channels,
            own,
            control: ip.join(ChannelId::CONTROL)?,
            seats: Default::default(),
            hosts: Default::default(),
            stalled: false,
            chores: directory::Chores::new(options.multicast),
            queue: Queue::default(),
            arrivals: 0,
            sleeping: false,
            drops: Default::default(),
            scratch: Vec::new(),
        });
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        let bell = bell.map_err(|errno| failed(errno.into()))?;
        let shared = Arc::new(Shared { state, bell, woken: false.into(), closed: false.into() });

        let (theirs, their_ip) = (shared.clone(), ip.clone());
        let directory = thread::Builder::new().name("gak-rdma".into());
        let directory =
            directory.spawn(move || theirs.run_directory(&*their_ip)).map_err(failed)?;
        shared.with(|state| state.tell_everyone(Purpose::Ask));
        thread::sleep(REACTION);
        shared.settle(CONNECTING);
        let (delivering, directory) = (Mutex::default(), Some(directory));
        Ok(Self { shared, ip, profile, limits, delivering, directory })
    }

    /// Takes what has arrived. If nothing has and `may_wait`, says how to wait for it.
    fn collect(&self, into: &mut Queue, may_wait: bool) -> Wait {
        let mut state = self.shared.state.lock();
        state.progress();
        state.sleeping = may_wait && state.queue.is_empty();
        let wait = if state.sleeping { state.endpoint.arm() } else { Wait::No };
        mem::swap(&mut state.queue, into);
        // A receiver that spins would otherwise keep the sender from the lock.
        MutexGuard::unlock_fair(state);
        wait
    }

    #[allow(unsafe_code, reason = "the endpoint's descriptor belongs to a C library")]
    fn wait(&self, how: Wait, idle: Duration, left: Duration) {
        let bell = PollFd::new(&self.shared.bell, PollFlags::IN);
        let (endpoint, timeout) = match how {
            Wait::No => return,
            Wait::Poll => (bell.clone(), left.min(idle / 4).min(LONGEST_NAP)),
            Wait::On(descriptor) => {
                // SAFETY: it lives as long as the endpoint, which `self` keeps alive.
                let descriptor = unsafe { BorrowedFd::borrow_raw(descriptor) };
                (PollFd::from_borrowed_fd(descriptor, PollFlags::IN), left)
            }
        };
        let mut both = [bell, endpoint];
        let _ = poll(&mut both, Timespec::try_from(timeout).ok().as_ref());
        if !both[0].revents().is_empty() {
            let _ = rustix::io::read(&self.shared.bell, &mut [0; 8]);
        }
    }
}

impl<E: Endpoint> Fabric for Rdma<E> {
    fn address(&self) -> Address {
        self.ip.address()
    }

    fn seeds(&self) -> Vec<Address> {
        self.ip.seeds()
    }

    fn costs(&self) -> Costs {
        self.profile.costs
    }

    fn limits(&self) -> Limits {
        self.limits
    }

    fn max_datagram(&self) -> usize {
        let by_ip = self.ip.max_datagram() - CONTROL_PREFIX.len();
        by_ip.min(self.profile.max_message - size_of::<Header>())
    }

    fn receive_buffer(&self) -> usize {
        self.profile.receive_buffer
    }

    fn join(&self, id: ChannelId) -> Result<Box<dyn Channel>, FabricError> {
        if id != ChannelId::CONTROL && id.0 >= self.limits.channels {
            let channels = self.limits.channels;
            return Err(FabricError::Setting(format!("there is no channel {id}, of {channels}")));
        }
        self.shared.with(|state| state.join(id))?;
        Ok(Box::new(Membership { shared: self.shared.clone(), id }))
    }

    fn send(&self, batch: &[Transmit<'_>]) -> usize {
        self.shared.with(|state| state.send(batch))
    }

    fn receive(&self, timeout: Duration, sink: &mut dyn FnMut(Received<'_>)) -> usize {
        let mut arrived = self.delivering.lock();
        let mut how = self.collect(&mut arrived, !timeout.is_zero());
        let mut start = None;
        while arrived.is_empty() && !timeout.is_zero() {
            let idle = start.get_or_insert_with(Instant::now).elapsed();
            if idle >= timeout || self.shared.woken.swap(false, Acquire) {
                break;
            }
            self.wait(how, idle, timeout - idle);
            how = self.collect(&mut arrived, true);
        }
        arrived.drain(sink)
    }

    fn wake(&self) {
        self.shared.woken.store(true, Release);
        self.shared.ring();
    }

    fn drops(&self) -> Vec<(&'static str, u64)> {
        let mut all = self.ip.drops();
        self.shared.with(|State { drops, endpoint, .. }| {
            all.extend([
                ("rdma_slow_peer", drops.slow_peer),
                ("rdma_dead_peer", drops.dead_peer),
                ("rdma_unsendable", drops.unsendable),
                ("rdma_overrun", drops.overrun),
                ("rdma_foreign", drops.foreign),
                ("rdma_failed", endpoint.failures()),
            ]);
        });
        all
    }

    fn forget(&self, host: &Address) {
        self.shared.with(|state| state.forget(host));
    }
}

impl<E: Endpoint> Drop for Rdma<E> {
    fn drop(&mut self) {
        self.shared.closed.store(true, Release);
        self.ip.wake();
        if let Some(directory) = self.directory.take() {
            let _ = directory.join();
        }
        self.shared.settle(CLOSING);
        self.shared.with(|state| state.tell_everyone(Purpose::Goodbye));
        // `ofi_rxm` can crash if it is closed with messages unread.
        thread::sleep(REACTION);
        self.shared.settle(CLOSING);
    }
}

struct Membership<E: Endpoint> {
    shared: Arc<Shared<E>>,
    id: ChannelId,
}

impl<E: Endpoint> Channel for Membership<E> {
    fn id(&self) -> ChannelId {
        self.id
    }

    fn renew(&mut self) -> Result<(), FabricError> {
        self.shared.with(|state| state.renew(self.id))
    }
}

impl<E: Endpoint> Drop for Membership<E> {
    fn drop(&mut self) {
        if let Err(error) = self.shared.with(|state| state.leave(self.id)) {
            tracing::warn!("{error}");
        }
    }
}
