//! A client's state, and the thread that keeps it connected.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use gak_interest::retained::Header;
use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::session::{Attachment, End, Receipt, Session, Step, call, pump};
use crate::transport::{Connection, Dialer, Failure};
use crate::wire::{Allowed, Frame, Hello, Message, Welcome};
use crate::{Error, Fate, Transport};

/// With this much unread the client stops acknowledging, and the agent thins what follows.
const INBOX_BYTES: usize = 4 << 20;

pub(super) struct Shared {
    pub(super) state: Mutex<State>,
    pub(super) timeout: Duration,
    /// Any change to the state is told to both kinds of waiter.
    threads: Condvar,
    tasks: Notify,
    closing: Notify,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) session: Session,
    pub(super) allowed: Allowed,
    /// The latest revision of the subscriptions that is in force.
    pub(super) live: u64,
    /// Commands up to this one have been answered for by a flush.
    pub(super) reported: u64,
    pub(super) transport: Option<Transport>,
    token: Option<u64>,
    inbox: VecDeque<Arrived>,
    inbox_bytes: usize,
    last_failure: Option<String>,
    ending: Option<Ending>,
}

pub(super) enum Arrived {
    Update { message: Message, reliable: bool },
    Census(Vec<u64>),
    Error(Error),
}

enum Ending {
    Closed,
    Refused(String),
    Unreachable { address: String, reason: String },
}

impl State {
    pub(super) fn welcomed(&mut self) -> Option<Result<(), Error>> {
        self.token.map(|_| Ok(()))
    }

    pub(super) fn check_open(&self) -> Result<(), Error> {
        match &self.ending {
            None => Ok(()),
            Some(Ending::Closed) => Err(Error::Closed),
            Some(Ending::Refused(reason)) => Err(Error::Refused(reason.clone())),
            Some(Ending::Unreachable { address, reason }) => {
                Err(Error::Unreachable { address: address.clone(), reason: reason.clone() })
            }
        }
    }

    pub(super) fn pop(&mut self) -> Option<Arrived> {
        loop {
            let arrived = self.inbox.pop_front()?;
            let Arrived::Update { message, .. } = &arrived else { return Some(arrived) };
            self.inbox_bytes -= message.weight();
            if self.session.is_congested && self.inbox_bytes < INBOX_BYTES / 2 {
                self.session.is_congested = false;
                self.session.wake();
            }
            // What was in flight when its tag was dropped is a false hit. Records are kept, since
            // the agent counts on this side having them, and follows them with an ending.
            if self.session.asking.tags.contains(message.tag)
                || Header::parse(&message.payload).is_some()
            {
                return Some(arrived);
            }
        }
    }

    fn deliver(&mut self, message: &Message, reliable: bool) {
        self.inbox_bytes += message.weight();
        self.session.is_congested |= self.inbox_bytes >= INBOX_BYTES;
        self.inbox.push_back(Arrived::Update { message: message.clone(), reliable });
    }

    fn report(&mut self, error: Error) {
        self.inbox.push_back(Arrived::Error(error));
    }

    fn is_new(&mut self, number: u64) -> bool {
        let is_new = !self.session.receipts.is_repeat(number);
        if is_new {
            self.session.receipts.take(number, Receipt::Known(Fate::Applied));
        }
        is_new
    }

    fn attach(&mut self, welcome: Welcome, connection: &Connection) -> Attachment {
        if self.token.replace(welcome.session).is_some_and(|old| old != welcome.session) {
            self.session.restart();
            if !self.session.asking.tags.is_empty() {
                self.report(Error::Lost { count: None });
            }
        }
        (self.allowed, self.live) = (welcome.allowed, 0);
        self.transport = Some(connection.transport);
        self.session.attach(connection.round_trip, Instant::now())
    }
}

impl Shared {
    pub(super) fn new(timeout: Duration) -> Self {
        Self {
            state: Default::default(),
            timeout,
            threads: Default::default(),
            tasks: Default::default(),
            closing: Default::default(),
        }
    }

    /// Blocks until `check` has an answer, the client ends or the time is up.
    pub(super) fn wait<T>(
        &self,
        timeout: Option<Duration>,
        mut check: impl FnMut(&mut State) -> Option<Result<T, Error>>,
    ) -> Result<T, Error> {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let mut state = self.state.lock();
        loop {
            if let Some(answer) = check(&mut state) {
                return answer;
            }
            state.check_open()?;
            match deadline {
                Some(deadline) if Instant::now() >= deadline => return Err(Error::Timeout),
                Some(deadline) => _ = self.threads.wait_until(&mut state, deadline),
                None => self.threads.wait(&mut state),
            }
        }
    }

    /// [`wait`](Self::wait) for a task, which brings its own timeout.
    pub(super) async fn until<T>(
        &self,
        mut check: impl FnMut(&mut State) -> Option<Result<T, Error>>,
    ) -> Result<T, Error> {
        loop {
            let changed = self.tasks.notified();
            match self.wait(Some(Duration::ZERO), &mut check) {
                Err(Error::Timeout) => changed.await,
                answer => return answer,
            }
        }
    }

    pub(super) fn close(&self) {
        self.change(|state| _ = state.ending.get_or_insert(Ending::Closed));
        self.closing.notify_one();
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.threads.notify_all();
        self.tasks.notify_waiters();
        result
    }
}

impl End for Shared {
    fn session<T>(&self, _: &Attachment, with: impl FnOnce(&mut Session) -> T) -> Option<T> {
        Some(with(&mut self.state.lock().session))
    }

    fn receive(&self, _: &Attachment, frame: &Frame, size: usize) -> Result<Step, Failure> {
        self.change(|state| {
            match frame {
                Frame::Update(message) => state.deliver(message, false),
                Frame::Reliable { number, message } if state.is_new(*number) => {
                    state.deliver(message, true);
                }
                &Frame::Lost { number, count } if state.is_new(number) => {
                    state.report(Error::Lost { count });
                }
                Frame::Census(census) => state.inbox.push_back(Arrived::Census(census.clone())),
                Frame::Denied(reason) => state.report(Error::Forbidden(reason.clone())),
                Frame::Allowed(allowed) => state.allowed = allowed.clone(),
                Frame::Live(revision) => state.live = *revision,
                _ => {}
            }
            state.session.took(frame, size, Instant::now());
        });
        Ok(Step::Taken)
    }
}

pub(super) fn spawn(shared: Arc<Shared>, dialer: Dialer) -> std::io::Result<JoinHandle<()>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let run = move || {
        let ending = runtime.block_on(stay_connected(&shared, &dialer));
        shared.change(|state| _ = state.ending.get_or_insert(ending));
        // A name lookup may still be stuck.
        runtime.shutdown_background();
    };
    std::thread::Builder::new().name("gak-client".into()).spawn(run)
}

async fn stay_connected(shared: &Shared, dialer: &Dialer) -> Ending {
    let mut closed = pin!(shared.closing.notified());
    loop {
        let resume = shared.state.lock().token;
        let failed = |reason: &str| shared.state.lock().last_failure = Some(reason.to_owned());
        let patience = if resume.is_none() { shared.timeout } else { Duration::MAX };
        let calling = timeout(patience, call(dialer, Hello { resume, ..Hello::default() }, failed));
        let (mut connection, welcome) = tokio::select! {
            () = &mut closed => return Ending::Closed,
            called = calling => match called {
                Ok(Ok(called)) => called,
                Ok(Err(refusal)) => return Ending::Refused(refusal.to_string()),
                Err(_) => {
                    let reason = shared.state.lock().last_failure.take();
                    let reason = reason.unwrap_or_else(|| "no answer".to_owned());
                    return Ending::Unreachable { address: dialer.address.clone(), reason };
                }
            }
        };
        let (agent, transport) = (&dialer.address, connection.transport);
        tracing::info!(agent, %transport, "connected");
        let attachment = shared.change(|state| state.attach(welcome, &connection));

        let goodbye = Duration::from_secs(1) + 2 * connection.round_trip;
        let mut pumping = pin!(pump(&mut connection, &attachment, shared));
        let failure = tokio::select! {
            failure = &mut pumping => Some(failure),
            () = &mut closed => {
                shared.state.lock().session.notify(Frame::Bye);
                let _ = timeout(goodbye, pumping).await;
                None
            }
        };
        shared.change(|state| {
            state.session.detach();
            state.transport = None;
        });
        match failure {
            None => return Ending::Closed,
            Some(Failure::Refused(reason)) => return Ending::Refused(reason),
            Some(Failure::Broken(reason)) => tracing::warn!(agent, reason, "reconnecting"),
        }
    }
}
