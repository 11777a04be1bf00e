//! Datagrams between the processes of one user on one machine, through shared memory.
//!
//! Every host owns a [`segment`] and is its only writer. Hosts meet through a [`door`], and the
//! [`linker`] swaps their segments. From then on a datagram goes from the sender's [`outbox`],
//! through its [`ring`], to the [`inbox`] of each receiver, with no system call unless one sleeps.
//! [`crate::mixed`] adds the route to everyone else, and makes a fabric of it.
#![allow(unsafe_code, reason = "shared memory is mapped and copied by address")]

mod bell;
mod copier;
mod door;
mod hello;
mod inbox;
mod latch;
mod linker;
mod outbox;
mod ring;
mod segment;

use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{self, AtomicBool};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem};

use foldhash::HashMap;
use gak::ChannelId;
use gak_channels::{Address, Received, Transmit};
use parking_lot::{Mutex, MutexGuard};

use self::bell::Bell;
use self::door::Street;
use self::inbox::{Inbox, Losses, Source};
use self::linker::Linker;
use self::outbox::Outbox;
use self::ring::{Lane, Writer};
use self::segment::{Apart, LANES, RING_BYTES, Segment};

/// What the sending thread, the receiving thread and the linker share.
struct Shared {
    address: Address,
    segment: Arc<Segment>,
    outbox: Apart<Mutex<Outbox>>,
    inbox: Apart<Mutex<Inbox>>,
    /// Sources that the receiving thread has yet to take on.
    arrivals: Mutex<Vec<Source>>,
    changed: AtomicBool,
    woken: AtomicBool,
    /// How many seats there are on each channel.
    seats: Mutex<HashMap<ChannelId, usize>>,
    losses: Losses,
}

impl Shared {
    fn admit(&self, source: Source) {
        let mut arrivals = self.arrivals.lock();
        // A host that never receives must not keep every segment that it has ever seen.
        let crowded = arrivals.len() > LANES.into();
        arrivals.retain(|old| !(old.is_gone() && (crowded || old.is_empty())));
        arrivals.push(source);
        drop(arrivals);
        self.sources_changed();
    }

    fn sources_changed(&self) {
        self.changed.store(true, Release); // Pairs with the swap in `Shm::read`.
        self.ring();
    }

    fn ring(&self) {
        Bell::prepare();
        self.segment.ring();
    }
}

/// One host's end of a cluster's shared memory.
pub(crate) struct Shm {
    shared: Arc<Shared>,
    /// Closing the stream stops the thread.
    linker: Option<(UnixStream, JoinHandle<()>)>,
}

impl Shm {
    /// What may wait for one reader. A writer's other readers need room in its ring too.
    pub(crate) const RECEIVE_BUFFER: usize = RING_BYTES as usize / 4;

    /// Links to the hosts of `cluster` that meet in `directory`, now and as they come.
    ///
    /// It fails with `AddrInUse` if one of them has this address.
    pub(crate) fn open(directory: &Path, cluster: &str, address: Address) -> io::Result<Self> {
        let (segment, file) = Segment::create()?;
        segment.prefault();
        let mut shm = Self::around(segment, address);
        let (stop, stopped) = UnixStream::pair()?;
        let street = Street::new(directory, cluster);
        let mut linker = Linker::new(shm.shared.clone(), file, street, stopped)?;
        linker.greet();
        let thread = thread::Builder::new().name("gak-shm".into()).spawn(|| linker.run())?;
        shm.linker = Some((stop, thread));
        Ok(shm)
    }

    /// An end that has no neighbours, and looks for none.
    pub(crate) fn alone(address: Address) -> io::Result<Self> {
        Ok(Self::around(Segment::create()?.0, address))
    }

    fn around(segment: Segment, address: Address) -> Self {
        let segment = Arc::new(segment);
        let shared = Shared {
            address,
            outbox: Apart(Mutex::new(Outbox::new(address, segment.clone()))),
            inbox: Apart(Mutex::new(Inbox::new())),
            segment: segment.clone(),
            arrivals: Mutex::default(),
            changed: AtomicBool::new(false),
            woken: AtomicBool::new(false),
            seats: Mutex::default(),
            losses: Losses::default(),
        };
        shared.admit(Source::new(segment, Outbox::OWN_LANE, Arc::default()));
        Self { shared: Arc::new(shared), linker: None }
    }

    /// Opens a way for another thread to hand datagrams to [`Shm::receive`].
    pub(crate) fn inlet(&self) -> io::Result<Inlet> {
        let segment = Arc::new(Segment::create()?.0);
        self.shared.admit(Source::new(segment.clone(), 0, Arc::default()));
        let shared = self.shared.clone();
        Ok(Inlet { shared, segment, writer: Writer::default(), lane: Lane::new(0) })
    }

    pub(crate) fn address(&self) -> Address {
        self.shared.address
    }

    /// The send side. [`Outbox::ring`] must follow any posts before the guard is dropped.
    #[inline]
    pub(crate) fn outbox(&self) -> MutexGuard<'_, Outbox> {
        self.shared.outbox.0.lock()
    }

    /// Takes effect for every writer at once.
    pub(crate) fn join(&self, channel: ChannelId) -> Seat {
        let mut seats = self.shared.seats.lock();
        *seats.entry(channel).or_default() += 1;
        self.shared.segment.set_joined(channel, true);
        Seat { shared: self.shared.clone(), channel }
    }

    /// Counts a transmit that no route could take.
    pub(crate) fn count_unreachable(&self, transmit: &Transmit<'_>) {
        self.shared.losses.unreachable.fetch_add(transmit.datagrams().len() as u64, Relaxed);
    }

    /// As [`gak_channels::Fabric::receive`].
    #[inline]
    pub(crate) fn receive(&self, timeout: Duration, sink: &mut dyn FnMut(Received<'_>)) -> usize {
        let shared = &*self.shared;
        let mut inbox = shared.inbox.0.lock();
        let calls = self.read(&mut inbox, timeout.is_zero(), sink);
        if calls > 0 || timeout.is_zero() {
            return calls;
        }
        shared.segment.bell().arm();
        if !shared.woken.load(Relaxed) && !shared.changed.load(Relaxed) && inbox.is_empty() {
            shared.segment.sleep(timeout);
        }
        shared.segment.bell().disarm();
        shared.woken.swap(false, Acquire); // Pairs with the store in `wake`.
        self.read(&mut inbox, false, sink)
    }

    #[inline]
    fn read(&self, inbox: &mut Inbox, polls: bool, sink: &mut dyn FnMut(Received<'_>)) -> usize {
        if self.shared.changed.load(Relaxed) && self.shared.changed.swap(false, Acquire) {
            let arrivals = mem::take(&mut *self.shared.arrivals.lock());
            inbox.update(arrivals);
        }
        inbox.read(polls, &self.shared.losses, sink)
    }

    pub(crate) fn wake(&self) {
        self.shared.woken.store(true, Release);
        self.shared.ring();
    }

    pub(crate) fn drops(&self) -> [(&'static str, u64); 3] {
        let Losses { overrun, malformed, unreachable } = &self.shared.losses;
        [
            ("ring_overrun", overrun),
            ("ring_malformed", malformed),
            ("ring_unreachable", unreachable),
        ]
        .map(|(reason, count)| (reason, count.load(Relaxed)))
    }
}

impl Drop for Shm {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.linker.take() {
            // Not just a close, since a forked child may hold a copy of the descriptor.
            let _ = stop.shutdown(std::net::Shutdown::Both);
            let _ = thread.join();
        }
    }
}

/// Membership of a channel, until dropped.
pub(crate) struct Seat {
    shared: Arc<Shared>,
    channel: ChannelId,
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Some(seats) = self.shared.seats.lock().get_mut(&self.channel) {
            *seats -= 1;
            self.shared.segment.set_joined(self.channel, *seats > 0);
        }
    }
}

/// A ring within the process, read along with the neighbours' rings.
pub(crate) struct Inlet {
    shared: Arc<Shared>,
    segment: Arc<Segment>,
    writer: Writer,
    lane: Lane,
}

impl Inlet {
    pub(crate) fn post(&mut self, received: Received<'_>) {
        match self.writer.write(&self.segment, received.bytes, received.segment) {
            Some(record) => self.lane.post(&self.segment, record, received.bytes),
            None => _ = self.shared.losses.malformed.fetch_add(1, Relaxed),
        }
    }

    /// Wakes the receiving thread, after a run of posts.
    pub(crate) fn ring(&self) {
        self.shared.ring();
    }
}
