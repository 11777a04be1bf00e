//! A connection to a cluster.

use std::path::PathBuf;
use std::time::Duration;

use gak::Tag;
use gak_agent::ClientOptions;
use gak_endpoint::{Endpoint, Error, Handle};
use gak_node::{Config, Delivery};
use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::{errors, invalid, raise};

/// An update that was received.
#[pyclass(frozen, get_all, module = "gak")]
pub(crate) struct Update {
    /// Its tag.
    tag: u64,
    /// The host that published it.
    sender: u64,
    /// Whether it was sent reliably.
    reliable: bool,
    /// What it holds.
    payload: Py<PyBytes>,
}

#[pymethods]
impl Update {
    fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
        let (Self { tag, sender, .. }, payload) = (self, self.payload.bind(py).repr()?);
        let reliable = if self.reliable { "True" } else { "False" };
        Ok(format!("Update(tag={tag}, sender={sender:#x}, reliable={reliable}, payload={payload})"))
    }
}

/// An update that is off the node, and not yet Python's.
struct Held {
    tag: u64,
    sender: u64,
    reliable: bool,
    payload: Vec<u8>,
}

struct Receiver {
    endpoint: Endpoint,
    /// What `wait` found. It stays here until `poll` takes it, so a cancelled wait loses nothing.
    held: Option<Result<Held, Error>>,
}

impl Receiver {
    fn fill(&mut self, timeout: Duration) {
        if self.held.is_none() {
            self.held = self.endpoint.receive(timeout).transpose().map(|next| {
                next.map(|update| Held {
                    tag: update.tag.0,
                    sender: update.from.0,
                    reliable: update.reliable,
                    payload: update.payload.into(),
                })
            });
        }
    }
}

#[pyclass(frozen, module = "gak._native")]
pub(crate) struct Connection {
    handle: Handle,
    /// Empty once closed.
    receiver: Mutex<Option<Receiver>>,
}

impl From<Endpoint> for Connection {
    fn from(endpoint: Endpoint) -> Self {
        Self {
            handle: endpoint.handle(),
            receiver: Mutex::new(Some(Receiver { endpoint, held: None })),
        }
    }
}

#[pymethods]
impl Connection {
    #[staticmethod]
    fn join(
        py: Python<'_>,
        file: Option<PathBuf>,
        settings: Vec<(String, String)>,
    ) -> PyResult<Self> {
        let mut config = Config::load(file.as_deref()).map_err(invalid)?;
        settings.iter().try_for_each(|(key, value)| config.set(key, value)).map_err(invalid)?;
        py.detach(|| Endpoint::join(&config)).map(Self::from).map_err(raise)
    }

    #[staticmethod]
    fn attach(
        py: Python<'_>,
        address: String,
        keys: PathBuf,
        identity: Option<String>,
    ) -> PyResult<Self> {
        let mut options = ClientOptions::new(address, keys);
        if let Some(identity) = identity {
            options = options.identity(identity);
        }
        py.detach(|| Endpoint::attach(&options)).map(Self::from).map_err(raise)
    }

    fn subscribe(&self, first: u64, last: u64) -> PyResult<()> {
        self.handle.subscribe(Tag(first)..=Tag(last)).map_err(raise)
    }

    fn unsubscribe(&self, first: u64, last: u64) {
        self.handle.unsubscribe(Tag(first)..=Tag(last));
    }

    fn sync(&self, interest: &mut crate::interest::Interest) -> PyResult<()> {
        let changes = interest.0.commit();
        self.handle.change(&changes.joined, &changes.left).map_err(raise)
    }

    fn wait_live(&self, py: Python<'_>, seconds: f64) -> PyResult<()> {
        let timeout = duration(seconds)?;
        py.detach(|| self.handle.wait_live(timeout)).map_err(raise)
    }

    fn flush(&self, py: Python<'_>, seconds: f64) -> PyResult<()> {
        let timeout = duration(seconds)?;
        py.detach(|| self.handle.flush(timeout)).map_err(raise)
    }

    /// Never waits. It keeps the GIL, as taking that back can cost far more than the call.
    fn try_publish(&self, tag: u64, payload: &[u8], reliable: bool) -> PyResult<()> {
        let delivery = if reliable { Delivery::Reliable } else { Delivery::BestEffort };
        self.handle.try_publish(Tag(tag), payload, delivery).map_err(raise)
    }

    /// Returns when `poll` may have something.
    fn wait(&self, py: Python<'_>, seconds: f64) -> PyResult<()> {
        let timeout = duration(seconds)?;
        py.detach(|| {
            if let Some(mut receiver) = self.receiver.try_lock_for(timeout) {
                receiver.iter_mut().for_each(|receiver| receiver.fill(timeout));
            }
        });
        Ok(())
    }

    /// Never waits. If another thread holds the receiver, that one is waiting for want of updates.
    fn poll(&self, py: Python<'_>) -> PyResult<Option<Update>> {
        let Some(mut receiver) = self.receiver.try_lock() else { return Ok(None) };
        let open =
            receiver.as_mut().ok_or_else(|| errors::Closed::new_err("the node is closed"))?;
        open.fill(Duration::ZERO);
        let held = open.held.take().transpose().map_err(raise)?;
        Ok(held.map(|Held { tag, sender, reliable, payload }| Update {
            tag,
            sender,
            reliable,
            payload: PyBytes::new(py, &payload).unbind(),
        }))
    }

    fn close(&self, py: Python<'_>) {
        // A wait on another thread ends by itself soon. Dropping then flushes, and leaves.
        py.detach(|| drop(self.receiver.lock().take()));
    }
}

fn duration(seconds: f64) -> PyResult<Duration> {
    Duration::try_from_secs_f64(seconds).map_err(invalid)
}
