//! Joining a cluster, and receiving from it.

use std::hash::{BuildHasher, RandomState};
use std::ops::Deref;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};
use std::{fmt, process};

use gak::{Gak, NodeId, Registry, Tag};
use gak_channels::{Fabric, Time};
use gak_obtainer::Page;

use crate::driver::{Driver, State};
use crate::{Config, Engine, Error, Handle, Update, metrics};

/// How long a node that is dropped waits for its reliable updates to be acknowledged.
const LAST_FLUSH: Duration = Duration::from_secs(1);

/// One host of a cluster. It receives; through its [`Handle`], it does everything else.
///
/// Dropping it flushes for up to a second, then leaves the cluster.
pub struct Node {
    handle: Handle,
    /// The updates being read.
    page: Page,
    thread: Option<JoinHandle<()>>,
    _metrics: Option<metrics::Server>,
}

impl Node {
    /// Joins a cluster, or starts it, and returns once it knows who subscribes to what.
    ///
    /// That takes a few milliseconds, or half a second for the first host.
    pub fn join(config: &Config) -> Result<Self, Error> {
        Self::builder(config).join()
    }

    /// Prepares to join with subscriptions, or with a fabric or a GAK of the application's own.
    pub fn builder(config: &Config) -> NodeBuilder {
        NodeBuilder {
            config: config.clone(),
            fabric: None,
            tags: Vec::new(),
            registry: config.registry().map_err(Error::from),
        }
    }

    /// A handle for another thread or task.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Waits for the next update.
    ///
    /// [`Error::Lost`] stands in the place of reliable updates that will never come.
    #[inline(always)]
    pub fn recv(&mut self) -> Result<Update<'_>, Error> {
        while !self.fill(Duration::MAX)? {}
        self.next()
    }

    /// Waits for the next update, for at most `timeout`.
    #[inline(always)]
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Option<Update<'_>>, Error> {
        if self.fill(timeout)? { self.next().map(Some) } else { Ok(None) }
    }

    /// Returns the next update if one has arrived, without waiting.
    #[inline(always)]
    pub fn try_recv(&mut self) -> Result<Option<Update<'_>>, Error> {
        self.recv_timeout(Duration::ZERO)
    }

    /// Waits for the next update in async code. If cancelled, it loses nothing.
    pub async fn recv_async(&mut self) -> Result<Update<'_>, Error> {
        if self.page.is_read() {
            let (driver, page) = (&self.handle.driver, &mut self.page);
            driver.wait_async(|state| turn(driver, state, page)).await?;
        }
        self.next()
    }

    /// Makes sure that the page has something to read.
    #[inline(always)]
    fn fill(&mut self, timeout: Duration) -> Result<bool, Error> {
        if self.page.is_read() { self.turn_page(timeout) } else { Ok(true) }
    }

    fn turn_page(&mut self, timeout: Duration) -> Result<bool, Error> {
        let (driver, page) = (&self.handle.driver, &mut self.page);
        let turned =
            driver.wait_for(&mut driver.lock(), timeout, |state| turn(driver, state, page));
        Ok(turned?.is_some())
    }

    #[inline(always)]
    fn next(&mut self) -> Result<Update<'_>, Error> {
        match self.page.read() {
            Some(Ok(update)) => Ok(update),
            Some(Err(loss)) => Err(Error::Lost(loss)),
            None => Err(Error::Closed),
        }
    }
}

#[inline]
fn turn(driver: &Driver, state: &mut State, page: &mut Page) -> Option<()> {
    let obtainer = &mut state.engine.protocol.obtainer;
    let was_full = !obtainer.has_room(true);
    let turned = obtainer.turn(page);
    if was_full {
        driver.tick(state, driver.now()); // Publishers are waiting for this room.
    }
    turned.then_some(())
}

impl Deref for Node {
    type Target = Handle;

    #[inline]
    fn deref(&self) -> &Handle {
        &self.handle
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Err(error @ Error::Timeout { .. }) = self.flush(LAST_FLUSH) {
            tracing::warn!("leaving the cluster: {error}");
        }
        self.close();
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("id", &self.id()).finish_non_exhaustive()
    }
}

/// A node that has yet to join, from [`Node::builder`].
pub struct NodeBuilder {
    config: Config,
    fabric: Option<Arc<dyn Fabric>>,
    tags: Vec<Tag>,
    registry: Result<Registry, Error>,
}

impl NodeBuilder {
    /// Subscribes from the start, so that even a publisher that joins at the same moment knows.
    pub fn subscribe(mut self, tag: impl Into<Tag>) -> Self {
        self.tags.push(tag.into());
        self
    }

    /// Runs on this fabric, in place of the one that the configuration names.
    pub fn fabric(self, fabric: Arc<dyn Fabric>) -> Self {
        Self { fabric: Some(fabric), ..self }
    }

    /// Adds a GAK that the configuration or [`Handle::set_gak`] can then name.
    ///
    /// Any host may become the planner, so give it to all of them.
    pub fn gak(
        mut self,
        name: &str,
        make: impl Fn() -> Box<dyn Gak> + Send + Sync + 'static,
    ) -> Self {
        if let Ok(registry) = &mut self.registry {
            registry.register(name, make);
        }
        self
    }

    /// See [`Node::join`].
    pub fn join(mut self) -> Result<Node, Error> {
        let (config, registry) = (&mut self.config, self.registry?);
        config.validate()?;
        config.name.get_or_insert_with(made_up_name);
        let fabric = match self.fabric {
            Some(fabric) => fabric,
            None => gak_fabrics::open(&config.fabric_options()?)?,
        };
        let id = fresh_id();
        let mut engine = Engine::new(config, registry, id, fabric.clone(), Time::ZERO)?;
        self.tags.iter().for_each(|&tag| engine.subscribe(tag..=tag));
        let driver = Arc::new(Driver::new(engine, fabric, config.wait).map_err(Error::Thread)?);

        let server = config.metrics.map(|address| {
            let driver = Arc::clone(&driver);
            metrics::serve(address, move || driver.lock().engine.stats())
                .map_err(|cause| Error::Metrics { address, cause })
        });
        let server = server.transpose()?;
        let metrics = server.as_ref().map(metrics::Server::address);
        let advertised = metrics.map(|address| metrics::advertised(address, config));
        driver.lock().engine.protocol.set_metrics_address(advertised);

        let thread = Some(driver.start().map_err(Error::Thread)?);
        let handle = Handle { driver, id, metrics, patience: 2 * config.stall_timeout };
        let node = Node { handle, page: Page::default(), thread, _metrics: server };
        let joined = |state: &mut State| {
            let protocol = &state.engine.protocol;
            protocol.is_joined().then(|| protocol.misfit().map(str::to_owned))
        };
        let misfit = node.driver.wait_for(&mut node.driver.lock(), Duration::MAX, joined)?;
        match misfit.flatten() {
            Some(difference) => Err(Error::Misfit { cluster: config.cluster.clone(), difference }),
            None => Ok(node),
        }
    }
}

/// The starting time in seconds, then 32 random bits. The time only makes older hosts sort first,
/// so that a newcomer does not take over as planner; nothing depends on its being right.
fn fresh_id() -> NodeId {
    let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    // The standard library seeds this hasher from the operating system.
    let random = RandomState::new().hash_one((process::id(), SystemTime::now()));
    NodeId(seconds << 32 | u64::from((random as u32).max(1)))
}

fn made_up_name() -> String {
    let machine = rustix::system::uname().nodename().to_string_lossy().into_owned();
    format!("{:.48}-{}", machine.replace(|c: char| !c.is_ascii_graphic(), "?"), process::id())
}
