//! The two threads that drive a router: one on the simulator's socket, and one on the node.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use gak::Tag;
use gak_node::{Handle, Node};
use parking_lot::Mutex;

use super::{Counts, Error, Options, Router, Sockets};
use crate::metrics::{Export, Series, families};

/// The least time between changes to the subscriptions, so that a frame's PDUs make one change.
const TICK_PERIOD: Duration = Duration::from_millis(5);
/// The least time between warnings, however much goes wrong.
const WARNING_PERIOD: Duration = Duration::from_secs(10);

const NAMESPACE: &str = "gak_dis";
const SERIES: [Series<Counts>; 11] = [
    ("entities", "The simulator's entities.", |c| c.entities),
    ("published_total", "PDUs taken from the simulator.", |c| c.published),
    ("forwarded_total", "PDUs passed to the simulator.", |c| c.forwarded),
    ("filtered_total", "PDUs out of range, or in another exercise.", |c| c.filtered),
    ("repeats_total", "Second copies and echoes of PDUs.", |c| c.repeats),
    ("broken_datagrams_total", "Datagrams that were damaged, or not DIS.", |c| c.broken_datagrams),
    ("broken_bytes_total", "Bytes that were neither a whole PDU nor padding.", |c| c.broken_bytes),
    ("padding_bytes_total", "Bytes of padding in bundles.", |c| c.padding_bytes),
    ("foreign_total", "Updates on DIS tags that were not a gateway's.", |c| c.foreign),
    ("untracked_total", "PDUs past the limit of entities or radios.", |c| c.untracked),
    ("unsent_total", "Copies that the node or the socket refused.", |c| c.unsent),
];

/// Joins one DIS simulator to a cluster.
pub struct Gateway {
    node: Node,
    shared: Shared,
    export: Option<Export>,
}

struct Shared {
    node: Handle,
    sockets: Sockets,
    began: Instant,
    state: Mutex<State>,
    /// As of the last tick. A scrape reads these, since `state` stays locked while a publish waits.
    counts: Arc<Mutex<Counts>>,
}

struct State {
    router: Router,
    next_tick: Duration,
    next_warning: Duration,
    /// The counts at the last warning.
    warned: Counts,
    last_refusal: String,
}

impl Gateway {
    /// Makes the subscriptions that `options` call for. PDUs wait in the socket until it is run.
    pub fn new(node: Node, sockets: Sockets, options: Options) -> Result<Self, Error> {
        let router = Router::new(node.id(), options)?;
        let (next_tick, next_warning, warned, last_refusal) = Default::default();
        let state = Mutex::new(State { router, next_tick, next_warning, warned, last_refusal });
        let (began, counts) = (Instant::now(), Arc::default());
        let shared = Shared { node: node.handle(), sockets, began, state, counts };
        shared.tick(&mut shared.state.lock());
        Ok(Self { node, shared, export: None })
    }

    /// Adds its [`Counts`] to the process's `/metrics` page, for as long as it runs. Only one
    /// gateway of a process can at a time.
    pub fn export_metrics(&mut self) -> Result<(), Error> {
        let counts = self.shared.counts.clone();
        let gather = move || {
            let counts = *counts.lock();
            families(NAMESPACE, &SERIES, &[], &[(Vec::new(), &counts)])
        };
        self.export = Some(Export::new(NAMESPACE, gather).ok_or(Error::Exported)?);
        Ok(())
    }

    /// Passes PDUs both ways until the node is [closed](Handle::close).
    pub fn run(self) -> Result<Counts, Error> {
        let (Self { mut node, shared, export: _export }, ended) = (self, AtomicBool::new(false));
        thread::scope(|scope| {
            let uplink = scope.spawn(|| shared.uplink(&ended).inspect_err(|_| shared.node.close()));
            let downlink = shared.downlink(&mut node);
            ended.store(true, Ordering::Relaxed);
            uplink.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(downlink)
        })?;
        Ok(shared.state.into_inner().router.counts())
    }
}

impl Shared {
    fn uplink(&self, ended: &AtomicBool) -> Result<(), Error> {
        let mut buffer = vec![0; 1 << 16];
        while !ended.load(Ordering::Relaxed) {
            let Some(datagram) = self.sockets.receive(&mut buffer)? else { continue };
            let (mut state, mut refusals) = (self.state.lock(), Vec::new());
            state.router.uplink(self.began.elapsed(), datagram, self.publisher(&mut refusals));
            state.refused(refusals);
            self.tick(&mut state);
        }
        Ok(())
    }

    fn downlink(&self, node: &mut Node) -> Result<(), Error> {
        let own = node.id();
        loop {
            let update = match node.recv_timeout(2 * TICK_PERIOD) {
                Ok(update) => update.filter(|update| update.from != own),
                // Gateways send nothing reliably, so what was lost was no PDU.
                Err(gak_node::Error::Lost(_)) => None,
                Err(gak_node::Error::Closed) => return Ok(()),
                Err(error) => return Err(error.into()),
            };
            let (mut state, mut refusals) = (self.state.lock(), Vec::new());
            let pdu = update.and_then(|update| {
                state.router.downlink(update.tag, update.payload, self.publisher(&mut refusals))
            });
            state.refused(refusals);
            self.tick(&mut state);
            drop(state);
            if let Some(Err(refusal)) = pdu.map(|pdu| self.sockets.send(pdu)) {
                self.state.lock().refused([refusal]);
            }
        }
    }

    fn publisher(&self, refusals: &mut Vec<Error>) -> impl FnMut(Tag, &[u8]) {
        |tag, payload| refusals.extend(self.node.publish(tag, payload).err().map(Error::from))
    }

    fn tick(&self, state: &mut State) {
        let now = self.began.elapsed();
        if now >= state.next_tick {
            state.next_tick = now + TICK_PERIOD;
            state.router.tick(now).apply(&self.node);
            state.warn(now);
            *self.counts.lock() = state.router.counts();
        }
    }
}

impl State {
    fn refused(&mut self, refusals: impl IntoIterator<Item = Error>) {
        for refusal in refusals {
            self.router.counts.unsent += 1;
            self.last_refusal = match &refusal {
                Error::Socket { source, .. } => format!("{refusal}: {source}"),
                _ => refusal.to_string(),
            };
        }
    }

    fn warn(&mut self, now: Duration) {
        if now < self.next_warning {
            return;
        }
        let (counts, before) = (self.router.counts(), self.warned);
        let faults = [
            (
                counts.broken_datagrams - before.broken_datagrams,
                "datagrams held a broken PDU, or were not DIS",
            ),
            (
                counts.foreign - before.foreign,
                "updates on DIS tags were not from a gateway of this version",
            ),
            (counts.untracked - before.untracked, "PDUs were past the limit of entities or radios"),
            (counts.unsent - before.unsent, self.last_refusal.as_str()),
        ];
        for (count, fault) in faults.into_iter().filter(|&(count, _)| count > 0) {
            tracing::warn!(count, "{fault}");
            (self.next_warning, self.warned) = (now + WARNING_PERIOD, counts);
        }
    }
}
