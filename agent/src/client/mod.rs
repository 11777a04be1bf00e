//! A remote controller's end: the shape of a node, with an agent behind it.

mod driver;
mod handle;

use std::collections::VecDeque;
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use gak_node::Update;

use driver::{Arrived, Shared, State};
pub use handle::ClientHandle;

use crate::keys::{CONTROLLER, Credentials};
use crate::transport::Dialer;
use crate::wire::Message;
use crate::{Entity, Error, Keys, Picture, Transport};

/// How long a client that is dropped waits for what it has published.
const LAST_FLUSH: Duration = Duration::from_secs(2);

/// Where an agent is, and who is calling.
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientOptions {
    address: String,
    keys: Keys,
    identity: Option<String>,
    transport: Transport,
    timeout: Duration,
}

impl ClientOptions {
    /// The agent at `HOST:PORT`, with the keys in a directory.
    pub fn new(address: impl Into<String>, keys: impl Into<PathBuf>) -> Self {
        let (address, keys) = (address.into(), Keys::at(keys));
        Self {
            address,
            keys,
            identity: None,
            transport: Transport::Auto,
            timeout: Duration::from_secs(10),
        }
    }

    /// Which of the directory's identities to use: by default `controller`, or the only one.
    pub fn identity(self, name: impl Into<String>) -> Self {
        Self { identity: Some(name.into()), ..self }
    }

    /// How to reach the agent.
    pub fn transport(self, transport: Transport) -> Self {
        Self { transport, ..self }
    }

    /// How long to try for the first connection, and to wait for room to publish: 10 s by
    /// default. Once connected, a client tries to reconnect for ever.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    pub(crate) fn dialer(&self, usual_identity: &str) -> Result<Dialer, Error> {
        let credentials = Credentials::load(&self.keys, self.identity.as_deref(), usual_identity)?;
        Dialer::new(&self.address, self.transport, credentials.client()?)
    }
}

/// A connection to an agent that mends itself. It has its own thread, so both the blocking and
/// the async methods work anywhere.
pub struct Client {
    handle: ClientHandle,
    thread: Option<JoinHandle<()>>,
    picture: Picture,
    /// Entities that a census has shown to be gone, and that are yet to be reported.
    absent: VecDeque<Entity>,
    current: Option<Message>,
}

impl Client {
    /// Connects, or says why not.
    pub fn connect(options: &ClientOptions) -> Result<Self, Error> {
        let client = Self::start(options)?;
        client.shared().wait(None, State::welcomed)?;
        Ok(client)
    }

    /// [`connect`](Self::connect), without blocking.
    pub async fn connect_async(options: &ClientOptions) -> Result<Self, Error> {
        let client = Self::start(options)?;
        client.shared().until(State::welcomed).await?;
        Ok(client)
    }

    fn start(options: &ClientOptions) -> Result<Self, Error> {
        let shared = Arc::new(Shared::new(options.timeout));
        let thread = driver::spawn(shared.clone(), options.dialer(CONTROLLER)?);
        Ok(Self {
            handle: ClientHandle { shared },
            thread: Some(thread.map_err(Error::Start)?),
            picture: Picture::default(),
            absent: VecDeque::new(),
            current: None,
        })
    }

    /// A handle for other threads to subscribe and publish with.
    pub fn handle(&self) -> ClientHandle {
        self.handle.clone()
    }

    /// The entities in view, as of the last update received.
    pub fn picture(&self) -> &Picture {
        &self.picture
    }

    /// Waits for the next update. After [`Error::Lost`] or [`Error::Forbidden`] the client goes on.
    ///
    /// A controller's update is from its agent. Entity records are not marked reliable, since only
    /// the latest is assured.
    pub fn recv(&mut self) -> Result<Update<'_>, Error> {
        let (message, reliable) = self.next(None)?;
        Ok(self.lend(message, reliable))
    }

    /// [`recv`](Self::recv), giving `None` if nothing comes in time.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Option<Update<'_>>, Error> {
        match self.next(Some(timeout)) {
            Ok((message, reliable)) => Ok(Some(self.lend(message, reliable))),
            Err(Error::Timeout) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// [`recv`](Self::recv), giving `None` if nothing has come.
    pub fn try_recv(&mut self) -> Result<Option<Update<'_>>, Error> {
        self.recv_timeout(Duration::ZERO)
    }

    /// [`recv`](Self::recv), without blocking. Cancelling it loses nothing.
    pub async fn recv_async(&mut self) -> Result<Update<'_>, Error> {
        let next = |state: &mut State| take(state, &self.picture, &mut self.absent);
        let (message, reliable) = self.handle.shared.until(next).await?;
        Ok(self.lend(message, reliable))
    }

    fn shared(&self) -> &Shared {
        &self.handle.shared
    }

    fn next(&mut self, timeout: Option<Duration>) -> Result<(Message, bool), Error> {
        self.handle.shared.wait(timeout, |state| take(state, &self.picture, &mut self.absent))
    }

    fn lend(&mut self, message: Message, reliable: bool) -> Update<'_> {
        if let Some(record) = Entity::parse(&message, 0) {
            self.picture.apply(&record);
        }
        let Message { tag, from, payload } = self.current.insert(message);
        Update::new(*tag, *from, reliable, payload)
    }
}

fn take(
    state: &mut State,
    picture: &Picture,
    absent: &mut VecDeque<Entity>,
) -> Option<Result<(Message, bool), Error>> {
    loop {
        if let Some(ending) = absent.pop_front() {
            return Some(Ok((ending.message().clone(), false)));
        }
        match state.pop()? {
            Arrived::Update { message, reliable } => return Some(Ok((message, reliable))),
            Arrived::Census(census) => *absent = picture.absent(0, &census).into(),
            Arrived::Error(error) => return Some(Err(error)),
        }
    }
}

impl Deref for Client {
    type Target = ClientHandle;

    fn deref(&self) -> &ClientHandle {
        &self.handle
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if self.is_connected() {
            let _ = self.flush(LAST_FLUSH);
        }
        self.close();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
