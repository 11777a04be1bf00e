//! The agent: a hub, and the tasks that join it to callers, to its cluster and to its upstream.

mod accept;
mod cluster;
mod hub;
mod stats;
mod uplink;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use gak_node::{Config, Handle, Node};
use parking_lot::Mutex;
use tokio::runtime::{self, Runtime};
use tokio::time::{sleep, timeout};

use accept::Door;
use hub::{Hub, Limits};
pub use stats::{AgentStats, PeerStats, Role};

use crate::keys::{AGENT, Credentials};
use crate::metrics::Export;
use crate::session::{Attachment, End, Session, Step};
use crate::transport::{Dialer, Failure, Listener};
use crate::wire::Frame;
use crate::{ClientOptions, Error, Keys, View};

const STOP_TIMEOUT: Duration = Duration::from_secs(1);

/// Where an agent listens, who it is, and its limits.
#[derive(Clone, Debug)]
#[must_use]
pub struct AgentOptions {
    listen: SocketAddr,
    keys: Keys,
    identity: Option<String>,
    upstream: Option<ClientOptions>,
    upstream_view: View,
    limits: Limits,
}

impl AgentOptions {
    /// An agent on this UDP and TCP port, with the keys in a directory. Port 0 picks a free one.
    pub fn new(listen: SocketAddr, keys: impl Into<PathBuf>) -> Self {
        Self {
            listen,
            keys: Keys::at(keys),
            identity: None,
            upstream: None,
            upstream_view: View::new(),
            limits: Limits {
                sessions: 1024,
                updates_per_second: 100_000,
                linger: Duration::from_secs(60),
            },
        }
    }

    /// Which of the directory's identities to use: by default `agent`, or the only one.
    pub fn identity(self, name: impl Into<String>) -> Self {
        Self { identity: Some(name.into()), ..self }
    }

    /// The agent to attach to. The identity there is `agent` by default.
    pub fn upstream(self, upstream: ClientOptions) -> Self {
        Self { upstream: Some(upstream), ..self }
    }

    /// The most that the agent upstream may send; on a link, the most in either direction.
    pub fn upstream_budget(self, bytes_per_second: u64) -> Self {
        Self { upstream_view: View::new().budget(bytes_per_second), ..self }
    }

    /// The most sessions at once: 1,024 by default.
    pub fn max_controllers(mut self, sessions: usize) -> Self {
        self.limits.sessions = sessions;
        self
    }

    /// The most updates a second from one caller, 100,000 by default. A faster one is slowed.
    pub fn max_rate(mut self, updates_per_second: u64) -> Self {
        self.limits.updates_per_second = updates_per_second;
        self
    }

    /// How long a session waits for its controller to come back: 60 s by default, a day at most.
    pub fn linger(mut self, linger: Duration) -> Self {
        self.limits.linger = linger.min(Duration::from_secs(86_400));
        self
    }
}

/// A running agent. It has its own threads, and dropping it stops them.
pub struct Agent {
    address: SocketAddr,
    hub: Arc<Mutex<Hub>>,
    runtime: Option<Runtime>,
    uplink: Option<tokio::task::JoinHandle<()>>,
    host: Option<(Handle, JoinHandle<()>)>,
    export: Mutex<Option<Export>>,
}

impl Agent {
    /// Joins a cluster and serves it. With an upstream, it links the two clusters.
    pub fn join(config: &Config, options: &AgentOptions) -> Result<Self, Error> {
        Self::serve(|| Node::join(config), options)
    }

    /// [`join`](Self::join), with a node from [`Node::builder`], say. The agent listens first, so
    /// that after a restart its controllers reconnect while it joins.
    pub fn serve(
        join: impl FnOnce() -> Result<Node, gak_node::Error>,
        options: &AgentOptions,
    ) -> Result<Self, Error> {
        let (mut agent, dialer) = Self::listen(Hub::new(true, options.limits), options)?;
        let runtime = runtime::Builder::new_current_thread().enable_time().build();
        let (runtime, node) = (runtime.map_err(Error::Start)?, join()?);
        let (handle, hub) = (node.handle(), agent.hub.clone());
        hub.lock().cluster.iter_mut().for_each(|port| port.node = Some(node.id()));
        let host = move || runtime.block_on(cluster::run(node, &hub));
        let thread = thread::Builder::new().name("gak-agent-host".into()).spawn(host);
        agent.host = Some((handle, thread.map_err(Error::Start)?));
        Ok(agent.calling(dialer, options))
    }

    /// Relays the agent upstream to this one's controllers, joining no cluster.
    pub fn relay(options: &AgentOptions) -> Result<Self, Error> {
        if options.upstream.is_none() {
            return Err(Error::Invalid("a relay needs an upstream agent".into()));
        }
        let (agent, dialer) = Self::listen(Hub::new(false, options.limits), options)?;
        Ok(agent.calling(dialer, options))
    }

    fn listen(mut hub: Hub, options: &AgentOptions) -> Result<(Self, Option<Dialer>), Error> {
        let credentials = Credentials::load(&options.keys, options.identity.as_deref(), AGENT)?;
        let (roster, verifier) = (options.keys.roster()?, credentials.verifier()?);
        let dialer = options.upstream.as_ref().map(|to| to.dialer(AGENT)).transpose()?;
        options.upstream_view.check()?;
        if let Some(dialer) = &dialer {
            hub.expect_upstream(&dialer.address, &options.upstream_view, Instant::now());
        }

        // The hub is one lock, so more threads than this would only queue for it.
        let threads = thread::available_parallelism().map_or(1, |cores| cores.get().min(4));
        let mut builder = runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(threads).thread_name("gak-agent").enable_all().build();
        let runtime = runtime.map_err(Error::Start)?;
        let (tasks, hub) = (runtime.handle().clone(), Arc::new(Mutex::new(hub)));
        let (address, runtime, export) = (options.listen, Some(runtime), Mutex::default());
        let mut agent =
            Self { address, hub: hub.clone(), runtime, uplink: None, host: None, export };

        let _inside = tasks.enter();
        let listener = Listener::bind(address, &credentials)?;
        agent.address = listener.address;
        let door = Arc::new(Door::new(hub.clone(), options.keys.clone(), roster, verifier));
        tasks.spawn(door.clone().listen(listener));
        tasks.spawn(door.watch_roster());
        tasks.spawn(tick(hub));
        Ok((agent, dialer))
    }

    fn calling(mut self, dialer: Option<Dialer>, options: &AgentOptions) -> Self {
        if let Some((runtime, dialer)) = self.runtime.as_ref().zip(dialer) {
            let (hub, view) = (self.hub.clone(), options.upstream_view.clone());
            self.uplink = Some(runtime.spawn(uplink::run(hub, dialer, view, self.address)));
        }
        self
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its sessions and their traffic.
    pub fn stats(&self) -> AgentStats {
        self.hub.lock().stats()
    }

    /// Adds its metrics to the process's `/metrics` page, for as long as it runs. Only one agent of
    /// a process can at a time.
    pub fn export_metrics(&self) -> Result<(), Error> {
        let hub = self.hub.clone();
        let export = Export::new(stats::NAMESPACE, move || {
            // The hub is unlocked again before the series are built.
            let stats = hub.lock().stats();
            stats.metrics()
        });
        let taken = || Error::Invalid("an agent of this process exports metrics already".into());
        *self.export.lock() = Some(export.ok_or_else(taken)?);
        Ok(())
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        // A runtime may not be dropped inside another, which is where the caller may be.
        if let Some(runtime) = self.runtime.take() {
            let uplink = self.uplink.take().filter(|_| self.hub.lock().say_goodbye());
            let stop = move || {
                if let Some(uplink) = uplink {
                    let _ = runtime.block_on(async { timeout(STOP_TIMEOUT, uplink).await });
                }
                runtime.shutdown_timeout(STOP_TIMEOUT);
            };
            let _ = thread::spawn(stop).join();
        }
        if let Some((node, thread)) = self.host.take() {
            node.close();
            let _ = thread.join();
        }
    }
}

async fn tick(hub: Arc<Mutex<Hub>>) {
    let changed = hub.lock().changed.clone();
    loop {
        let started = Instant::now();
        hub.lock().tick(started);
        // However many changes there are, merging them takes at most a tenth of the time.
        sleep(9 * started.elapsed()).await;
        let _ = timeout(Duration::from_millis(50), changed.notified()).await;
    }
}

/// The hub's end of one peer's session.
struct PeerEnd<'a> {
    hub: &'a Mutex<Hub>,
    id: u64,
}

impl End for PeerEnd<'_> {
    fn session<T>(&self, on: &Attachment, with: impl FnOnce(&mut Session) -> T) -> Option<T> {
        self.hub.lock().session(self.id, on).map(with)
    }

    fn receive(&self, on: &Attachment, frame: &Frame, size: usize) -> Result<Step, Failure> {
        self.hub.lock().receive((self.id, on), (frame, size), Instant::now())
    }
}
