//! Measures what sending, receiving and joining cost on this host.
//!
//! Two nodes form a cluster of their own in this process. One sends the other a packet of one
//! update, then a full packet, over and over, and each times its own thread on the processor. The
//! two medians give the cost of a packet and that of an update. Other work on the machine hardly
//! moves them, since time spent off the processor is not counted.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use gak::{ChannelId, Costs, Tag};
use gak_fabrics::Footprint;
use gak_node::{Config, Error, FabricKind, Node, Wait};
use rustix::time::{ClockId, clock_gettime};

const TAG: Tag = Tag(1);
const UPDATE_BYTES: usize = 144;
/// Generous room for the headers of an update, and of a packet.
const OVERHEAD_BYTES: (usize, usize) = (12, 48);
const JOINS: u32 = 100;
const MIN_ROUNDS: u64 = 20;
/// Long enough for the receiver to fall asleep between packets, as it does in ordinary use.
const PAUSE: Duration = Duration::from_micros(100);
const PATIENCE: Duration = Duration::from_secs(10);

/// Measures the fabric that `config` names, for about `duration`. It joins no existing cluster.
pub fn measure(config: &Config, duration: Duration) -> Result<Costs, crate::Error> {
    let config = private(config)?;
    let options = config.fabric_options().map_err(Error::from)?;
    let fabric = gak_fabrics::open(&options).map_err(Error::from)?;
    let start = cpu_ns(ClockId::ProcessCPUTime);
    (0..JOINS).try_for_each(|_| fabric.join(ChannelId(0)).map(drop)).map_err(Error::from)?;
    let join_ns = (cpu_ns(ClockId::ProcessCPUTime) - start) / f64::from(JOINS);

    let room = fabric.max_datagram() - OVERHEAD_BYTES.1;
    let sizes = [1, (room / (UPDATE_BYTES + OVERHEAD_BYTES.0)).max(2)];
    let mut receiver = Node::builder(&config).fabric(fabric).join()?;
    receiver.subscribe(TAG);
    let sender = Node::join(&config)?;
    let (closer, finished) = (receiver.handle(), AtomicU64::new(0));
    let (sending, receiving) = thread::scope(|scope| {
        let receiving = scope.spawn(|| receive(&mut receiver, sizes, &finished));
        let sending = send(&sender, sizes, duration, &finished);
        closer.close();
        (sending, receiving.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });

    let split = |samples: Samples| samples.split(sizes).ok_or(crate::Error::Silent(config.fabric));
    let (send_packet_ns, send_update_ns) = split(sending?)?;
    let (receive_packet_ns, receive_update_ns) = split(receiving?)?;
    Ok(Costs { send_packet_ns, receive_packet_ns, send_update_ns, receive_update_ns, join_ns })
}

/// The same fabric, for a cluster that nobody else is in.
fn private(given: &Config) -> Result<Config, Error> {
    let mut config = given.clone();
    config.cluster = format!("calibrate-{:x}", fastrand::u64(..));
    (config.gak, config.wait) = (Some("unicast".into()), Wait::Block);
    (config.metrics, config.port, config.group, config.name) = (None, None, None, None);
    // A mixed cluster is planned by its network, which two neighbours would not use.
    if config.fabric == FabricKind::Mixed {
        config.fabric = FabricKind::Multicast;
    }
    config.peers.clear();
    if !config.multicast {
        config.peers.push(Footprint::of(&config.fabric_options()?)?.ip.to_string());
    }
    Ok(config)
}

/// Sends rounds of each size in turn, each once the last has been received. It stops early, with
/// no samples, if nothing gets through.
fn send(
    node: &Node,
    sizes: [usize; 2],
    duration: Duration,
    finished: &AtomicU64,
) -> Result<Samples, Error> {
    if !wait(PATIENCE, || !node.subscribers(TAG).is_empty()) {
        return Ok(Samples::new());
    }
    let (mut samples, start) = (Samples::new(), Instant::now());
    let mut payload = [0; UPDATE_BYTES];
    for round in (1..).take_while(|round| *round <= MIN_ROUNDS || start.elapsed() < duration) {
        payload[..8].copy_from_slice(&u64::to_le_bytes(round));
        let kind = round as usize % 2;
        let before = cpu_ns(ClockId::ThreadCPUTime);
        let mut batch = node.batch();
        (0..sizes[kind]).try_for_each(|_| batch.publish(TAG, &payload))?;
        drop(batch);
        samples.add(kind, cpu_ns(ClockId::ThreadCPUTime) - before);
        if !wait(PATIENCE, || finished.load(Relaxed) == round) {
            return Ok(Samples::new());
        }
    }
    Ok(samples)
}

/// Times each round from the end of the last, so that going to sleep and waking are counted.
fn receive(node: &mut Node, sizes: [usize; 2], finished: &AtomicU64) -> Result<Samples, Error> {
    let (mut samples, mut updates) = (Samples::new(), 0);
    let mut before = cpu_ns(ClockId::ThreadCPUTime);
    loop {
        let round = match node.recv() {
            Ok(update) => {
                update.payload.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
            }
            Err(Error::Closed) => return Ok(samples),
            Err(error) => return Err(error),
        };
        let kind = round as usize % 2;
        updates += 1;
        if updates == sizes[kind] {
            let now = cpu_ns(ClockId::ThreadCPUTime);
            samples.add(kind, now - before);
            (updates, before) = (0, now);
            finished.store(round, Relaxed);
        }
    }
}

/// Sleeps rather than being woken, which would be charged to the other thread.
fn wait(patience: Duration, mut done: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + patience;
    while Instant::now() < deadline {
        thread::sleep(PAUSE);
        if done() {
            return true;
        }
    }
    false
}

/// Processor time for rounds of each size.
struct Samples {
    rounds: [Vec<f64>; 2],
    /// What reading the clock adds to each.
    clock_ns: f64,
}

impl Samples {
    fn new() -> Self {
        let read = || cpu_ns(ClockId::ThreadCPUTime);
        let gaps = (0..101).map(|_| -read() + read()).collect();
        Self { rounds: Default::default(), clock_ns: median(gaps).unwrap_or(0.0) }
    }

    fn add(&mut self, kind: usize, ns: f64) {
        self.rounds[kind].push(ns - self.clock_ns);
    }

    /// The cost of a packet, and of each update in it. Noise is not allowed to make either free.
    fn split(self, [few, many]: [usize; 2]) -> Option<(f64, f64)> {
        let [short, long] = self.rounds.map(median);
        let update = ((long? - short?) / (many - few) as f64).max(1.0);
        Some(((short? - update * few as f64).max(1.0), update))
    }
}

fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

fn cpu_ns(clock: ClockId) -> f64 {
    let time = clock_gettime(clock);
    time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn costs_are_recovered_from_rounds_despite_the_clock_and_outliers() {
        let mut samples = Samples { rounds: Default::default(), clock_ns: 200.0 };
        for noise in [-5.0, 0.0, 90_000.0] {
            samples.add(0, 200.0 + 3000.0 + 25.0 + noise);
            samples.add(1, 200.0 + 3000.0 + 9.0 * 25.0 + noise);
        }
        assert_eq!(samples.split([1, 9]), Some((3000.0, 25.0)));
        assert_eq!(Samples::new().split([1, 9]), None);
    }
}
