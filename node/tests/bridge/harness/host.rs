//! The child's side: a node that takes orders on standard input, and answers each with a report.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};
use std::{env, io, panic, process};

use gak::{Demand, DestinationMap, Gak, HostId, Limits, Map, ValueMap};
use gak_node::{ChannelId, Config, Error, Handle, Node, NodeId, Stats};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::PATIENCE;
use super::ledger::{Ledger, stamp};

pub(super) const CONFIG_VARIABLE: &str = "BRIDGE_TEST_HOST";
/// Sets a report apart from what the test runner prints.
pub(super) const REPLY: &str = "report: ";

#[derive(Serialize, Deserialize)]
pub(super) enum Order {
    Report,
    Subscribe(Vec<u64>),
    SetGak(String),
    Publish(Stream),
    Finish,
    ForgetDeparted,
}

/// Updates on some tags in turn.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Stream {
    pub(crate) tags: Range<u64>,
    pub(crate) reliable: bool,
    pub(crate) bytes: usize,
    pub(crate) per_second: f64,
    /// If unset, it runs until told to finish.
    pub(crate) count: Option<u64>,
}

impl Stream {
    pub(crate) fn best_effort(tags: Range<u64>) -> Self {
        Self { tags, reliable: false, bytes: 144, per_second: 200.0, count: None }
    }

    pub(crate) fn reliable(tags: Range<u64>) -> Self {
        Self { reliable: true, ..Self::best_effort(tags) }
    }

    /// Returns how many it sent on each tag.
    fn run(&self, node: &Handle, finish: &AtomicBool) -> BTreeMap<u64, u64> {
        let (start, mut payload, mut sent) = (Instant::now(), vec![0; self.bytes], 0);
        let width = self.tags.end - self.tags.start;
        while self.count.map_or(!finish.load(Relaxed), |count| sent < count) {
            let due = (start.elapsed().as_secs_f64() * self.per_second) as u64 + 1;
            let end = due.min(sent + 1000).min(self.count.unwrap_or(u64::MAX));
            let mut batch = node.batch();
            for number in sent..end {
                stamp(&mut payload, number / width);
                let tag = self.tags.start + number % width;
                match self.reliable {
                    true => batch.publish_reliable(tag, &payload).unwrap(),
                    false => batch.publish(tag, &payload).unwrap(),
                }
            }
            drop(batch);
            sent = end;
            if sent == due {
                thread::sleep(Duration::from_secs_f64(self.per_second.recip().clamp(0.005, 0.1)));
            }
        }
        (0..width).map(|n| (self.tags.start + n, (sent + width - 1 - n) / width)).collect()
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) ledger: Ledger,
    /// By tag, for the streams that have finished.
    pub(crate) sent: BTreeMap<u64, u64>,
    pub(crate) settled: bool,
    pub(crate) wall_clock_s: u64,
    pub(crate) stats: Stats,
    events: BTreeMap<String, usize>,
}

impl Report {
    pub(crate) fn received(&self, from: NodeId, tag: u64) -> u64 {
        let account = self.ledger.streams.get(&from.0).and_then(|tags| tags.get(&tag));
        account.map_or(0, |account| account.received)
    }

    pub(crate) fn received_on(&self, tag: u64) -> u64 {
        self.ledger.streams.keys().map(|from| self.received(NodeId(*from), tag)).sum()
    }

    /// Updates that came by multicast.
    pub(crate) fn on_channels(&self) -> u64 {
        self.stats.channels.iter().map(|channel| channel.receptions).sum()
    }

    pub(crate) fn dropped(&self, reason: &str) -> u64 {
        self.stats.drops.iter().find(|(name, _)| name == reason).expect(reason).1
    }

    /// How many events of this kind there have been, such as `HostLeft`.
    pub(crate) fn events(&self, kind: &str) -> usize {
        self.events.get(kind).copied().unwrap_or(0)
    }
}

/// A GAK that draws a new map at every replan, by value and by destination in turn.
struct Shuffle(fastrand::Rng);

impl Gak for Shuffle {
    fn initial(&mut self, _: &Limits) -> Map {
        Map::unicast()
    }

    fn replans(&self) -> bool {
        true
    }

    fn replan(&mut self, demand: &Demand, current: &Map) -> Option<Map> {
        let random = &mut self.0;
        Some(if let Map::ByDestination(_) = current {
            let channel = |random: &mut fastrand::Rng| [ChannelId(random.u16(..8))][..].into();
            let table = demand.flows().iter().map(|flow| (flow.tag, channel(random))).collect();
            Map::ByValue(ValueMap { table, ..ValueMap::default() })
        } else {
            let hosts = || (0..demand.hosts() as u16).map(HostId);
            let members =
                (0..8).map(|_| hosts().filter(|_| random.u8(..3) > 0).collect()).collect();
            Map::ByDestination(DestinationMap { members, producers: None })
        })
    }
}

/// In a child process, runs its node and exits. Otherwise it returns.
pub(super) fn take_over_if_asked() {
    let Ok(config) = env::var(CONFIG_VARIABLE) else { return };
    tracing_subscriber::fmt().with_writer(io::stderr).with_ansi(false).init();
    let report_panic = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        process::exit(1);
    }));
    let config = Config::from_toml(config.as_bytes()).unwrap();
    let shuffle = || Box::new(Shuffle(fastrand::Rng::with_seed(1))) as _;
    serve(Node::builder(&config).gak("shuffle", shuffle).join().unwrap());
    process::exit(0);
}

fn serve(mut node: Node) {
    let (handle, finish) = (node.handle(), Arc::new(AtomicBool::new(false)));
    let books = Arc::new(Mutex::new((Ledger::default(), BTreeSet::new())));
    let shared = books.clone();
    let receiver = thread::spawn(move || {
        loop {
            match node.recv() {
                Ok(update) => {
                    let (ledger, wanted) = &mut *shared.lock();
                    ledger.record(&update, wanted.contains(&update.tag.0));
                }
                Err(Error::Lost(_)) => shared.lock().0.losses += 1,
                Err(_) => return,
            }
        }
    });

    let (mut streams, mut sent, mut events) =
        (Vec::<JoinHandle<_>>::new(), BTreeMap::new(), BTreeMap::new());
    for line in io::stdin().lines() {
        // An order that hangs would hang the test with it.
        let (_obeying, obeyed) = mpsc::channel::<()>();
        thread::spawn(move || {
            assert_ne!(obeyed.recv_timeout(PATIENCE), Err(mpsc::RecvTimeoutError::Timeout))
        });
        match serde_json::from_str(&line.unwrap()).unwrap() {
            Order::Report => {}
            Order::Subscribe(tags) => {
                books.lock().1.extend(tags.iter().copied());
                tags.into_iter().for_each(|tag| handle.subscribe(tag));
                handle.wait_live(PATIENCE).unwrap();
            }
            Order::SetGak(name) => handle.set_gak(&name).unwrap(),
            Order::Publish(stream) => {
                let (handle, finish) = (handle.clone(), finish.clone());
                streams.push(thread::spawn(move || stream.run(&handle, &finish)));
            }
            Order::ForgetDeparted => {
                let hosts = handle.hosts();
                books
                    .lock()
                    .0
                    .streams
                    .retain(|from, _| hosts.iter().any(|host| host.id.0 == *from));
            }
            Order::Finish => {
                finish.store(true, Relaxed);
                sent.extend(streams.drain(..).flat_map(|stream| stream.join().unwrap()));
                finish.store(false, Relaxed);
                handle.flush(PATIENCE).unwrap();
            }
        }
        while let Some(event) = handle.next_event() {
            let kind = format!("{event:?}").chars().take_while(char::is_ascii_alphabetic).collect();
            *events.entry(kind).or_default() += 1;
        }
        let ledger = books.lock().0.clone();
        let report = Report {
            ledger,
            sent: sent.clone(),
            settled: handle.is_settled(),
            wall_clock_s: SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs(),
            stats: handle.stats(),
            events: events.clone(),
        };
        println!("{REPLY}{}", serde_json::to_string(&report).unwrap());
    }
    finish.store(true, Relaxed);
    streams.into_iter().for_each(|stream| drop(stream.join()));
    handle.close();
    receiver.join().unwrap();
}
