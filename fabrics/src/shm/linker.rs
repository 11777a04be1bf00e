//! Keeps a link to every neighbour, off the data path.
//!
//! A link is a connection over which two hosts have swapped segments. Nothing more is ever sent on
//! it: it stays open so that the kernel tells each side at once when the other ends.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use gak_channels::Address;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::Shared;
use super::door::{self, Door, Street};
use super::hello::Hello;
use super::inbox::Source;
use super::outbox::Outbox;
use super::segment::{LANES, Segment};

/// How often the directory is looked over.
const SURVEY_INTERVAL: Duration = Duration::from_secs(1);
/// How long a new host waits for its neighbours, one of which may be paused.
const GREETING_PATIENCE: Duration = Duration::from_secs(1);

struct Connection {
    socket: OwnedFd,
    /// The other side's lane in this host's segment.
    lane: u16,
    /// The other side's door. Unknown for a caller that has not yet said hello.
    door: Option<PathBuf>,
    we_called: bool,
    link: Option<Link>,
}

struct Link {
    address: Address,
    gone: Arc<AtomicBool>,
}

pub(super) struct Linker {
    shared: Arc<Shared>,
    file: OwnedFd,
    street: Street,
    door: Door,
    connections: Vec<Connection>,
    /// Readable once the fabric has been dropped.
    stop: UnixStream,
    /// Off after `accept` has failed, until the next survey, so that the thread does not spin.
    accepting: bool,
    warned: bool,
}

impl Linker {
    pub(super) fn new(
        shared: Arc<Shared>,
        file: OwnedFd,
        street: Street,
        stop: UnixStream,
    ) -> io::Result<Self> {
        street.sweep();
        let door = Door::open(street.path_of(&shared.address))?;
        let connections = Vec::new();
        Ok(Self { shared, file, street, door, connections, stop, accepting: true, warned: false })
    }

    /// Links to the hosts that are already there.
    pub(super) fn greet(&mut self) {
        self.survey();
        let deadline = Instant::now() + GREETING_PATIENCE;
        while self.connections.iter().any(|c| c.link.is_none()) && Instant::now() < deadline {
            self.serve(deadline);
        }
    }

    pub(super) fn run(mut self) {
        let mut next_survey = Instant::now() + SURVEY_INTERVAL;
        while self.serve(next_survey) {
            if Instant::now() >= next_survey {
                self.survey();
                next_survey = Instant::now() + SURVEY_INTERVAL;
            }
        }
        self.street.sweep();
    }

    /// Puts this host's door back if someone removed it, and calls on every host not yet linked.
    fn survey(&mut self) {
        self.accepting = true;
        if !self.door.is_in_place() {
            match Door::open(self.door.path().into()) {
                Ok(door) => self.door = door,
                Err(error) => self.warn(&error),
            }
        }
        for path in self.street.clone().doors() {
            let known = self.connections.iter().any(|c| c.door.as_ref() == Some(&path));
            if !known && path != self.door.path() && !door::remove_if_dead(&path) {
                // It may have ended this instant. If not, the next survey tries again.
                let _ = self.call(path);
            }
        }
    }

    fn call(&mut self, path: PathBuf) -> io::Result<()> {
        let (lane, socket) = (self.free_lane()?, door::knock(&path)?);
        Hello { from: self.shared.address, lane }.send(socket.as_fd(), self.file.as_fd())?;
        let door = Some(path);
        self.connections.push(Connection { socket, lane, door, we_called: true, link: None });
        Ok(())
    }

    fn answer(&mut self) -> io::Result<()> {
        let socket = self.door.accept().inspect_err(|_| self.accepting = false)?;
        let lane = self.free_lane()?;
        self.connections.push(Connection {
            socket,
            lane,
            door: None,
            we_called: false,
            link: None,
        });
        Ok(())
    }

    fn free_lane(&self) -> io::Result<u16> {
        let free = |lane: &u16| self.connections.iter().all(|c| c.lane != *lane);
        let lane = (Outbox::OWN_LANE + 1..LANES).find(free);
        lane.ok_or_else(|| io::Error::other(format!("all {} lanes are taken", LANES - 1)))
    }

    /// Waits for one event and handles it. Returns false once the fabric has been dropped.
    fn serve(&mut self, deadline: Instant) -> bool {
        let callers = if self.accepting { PollFlags::IN } else { PollFlags::empty() };
        let mut sockets = vec![PollFd::new(&self.stop, PollFlags::IN)];
        sockets.extend(self.connections.iter().map(|c| PollFd::new(&c.socket, PollFlags::IN)));
        sockets.push(PollFd::new(&self.door, callers));
        let timeout = Timespec::try_from(deadline.saturating_duration_since(Instant::now()));
        let _ = poll(&mut sockets, timeout.ok().as_ref());

        let outcome = match sockets.iter().position(|socket| !socket.revents().is_empty()) {
            None => Ok(()),
            Some(0) => return false,
            Some(index) if index > self.connections.len() => self.answer(),
            Some(index) => self.hear(index - 1),
        };
        if let Err(error) = outcome {
            self.warn(&error);
        }
        true
    }

    fn hear(&mut self, index: usize) -> io::Result<()> {
        let mut connection = self.connections.swap_remove(index);
        if connection.link.is_some() {
            self.unlink(connection);
            return Ok(());
        }
        let Some((hello, segment)) = Hello::receive(connection.socket.as_fd())? else {
            return Ok(());
        };
        let door = self.street.path_of(&hello.from);
        if door == self.door.path() {
            return Err(io::Error::other("it has this host's address"));
        }
        if let Some(twin) = self.connections.iter().position(|c| c.door.as_ref() == Some(&door)) {
            // When two hosts call each other at once, both keep the call from the greater address.
            if self.connections[twin].we_called && *self.door.path() > *door {
                return Ok(());
            }
            let twin = self.connections.swap_remove(twin);
            self.unlink(twin);
        }

        let (segment, gone) = (Arc::new(segment), Arc::new(AtomicBool::new(false)));
        self.shared.outbox.0.lock().add(hello.from, segment.clone(), connection.lane);
        self.shared.admit(Source::new(segment, hello.lane, gone.clone()));
        connection.door = Some(door);
        connection.link = Some(Link { address: hello.from, gone });
        if !connection.we_called {
            let reply = Hello { from: self.shared.address, lane: connection.lane };
            if reply.send(connection.socket.as_fd(), self.file.as_fd()).is_err() {
                self.unlink(connection);
                return Ok(());
            }
        }
        self.connections.push(connection);
        Ok(())
    }

    fn unlink(&mut self, connection: Connection) {
        let (Some(link), Some(door)) = (connection.link, connection.door) else { return };
        self.shared.outbox.0.lock().remove(&link.address);
        if let Err(error) = Segment::clear_lane(self.file.as_fd(), connection.lane) {
            self.warn(&error);
        }
        link.gone.store(true, Relaxed);
        self.shared.sources_changed();
        // It may have died between ringing this host's bell and waking the futex.
        self.shared.segment.rouse();
        door::remove_if_dead(&door);
    }

    fn warn(&mut self, error: &io::Error) {
        if !std::mem::replace(&mut self.warned, true) {
            tracing::warn!(
                "cannot share memory with a host, so the network will serve it: {error}"
            );
        }
    }
}
