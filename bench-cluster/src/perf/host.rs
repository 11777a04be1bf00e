//! One host of a battle: a thread that publishes on a schedule, and one that receives.

use std::borrow::Cow;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use gak::Tag;
use gak_node::{Config, Handle, Node, Totals};
use gak_probe::machine::{cpu_ns, now_ns, sleep_until};
use gak_probe::{Latencies, MESSAGE_BYTES, hear, tell};
use serde::{Deserialize, Serialize};

use super::schedule::Schedule;

const SECOND_NS: u64 = 1_000_000_000;
/// What has not been published or received this long after the end never will be.
const DRAIN_NS: u64 = 200_000_000;
const JOIN_TIMEOUT: Duration = Duration::from_secs(30);

/// One second of one host's script.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Frame {
    pub(super) subscribe: Vec<(u64, u64)>,
    pub(super) unsubscribe: Vec<(u64, u64)>,
    /// The tag of each of the host's entities.
    pub(super) publish: Vec<u64>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Order<'a> {
    /// A [`Config`], in TOML.
    pub(super) config: String,
    pub(super) hosts: usize,
    pub(super) frames: Cow<'a, [Frame]>,
}

/// What a host saw, or the sum over several.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Played {
    /// After the warm-up, as are `totals` and `latencies`.
    pub(super) cpu_ns: u64,
    pub(super) totals: Totals,
    /// From the tick at which an update was due, to its delivery on another host.
    pub(super) latencies: Latencies,
    /// Deliveries on other hosts that this host's updates called for, from the start.
    owed: u64,
    /// Receptions here that were handed to the application, from the start.
    delivered: u64,
    /// Ticks that were never played, because the host fell behind.
    pub(super) skipped_ticks: u64,
    /// The share of the processors' time that a hypervisor took after the warm-up, in a sum.
    pub(super) stolen: f64,
}

impl Played {
    pub(super) fn add(&mut self, other: &Self) {
        self.cpu_ns += other.cpu_ns;
        self.totals += other.totals;
        self.latencies.merge(&other.latencies);
        self.owed += other.owed;
        self.delivered += other.delivered;
        self.skipped_ticks += other.skipped_ticks;
    }

    /// The share of deliveries that did not happen. It has meaning for a whole cluster's sum.
    pub(super) fn loss(&self) -> f64 {
        self.owed.saturating_sub(self.delivered) as f64 / self.owed.max(1) as f64
    }
}

pub(super) fn serve() -> Result<()> {
    let Some(order) = hear::<Order<'_>>()? else { return Ok(()) };
    let mut node = match join(&order) {
        Ok(node) => node,
        Err(error) => return tell::<()>(Err(error)),
    };
    tell(Ok(()))?;
    let Some(schedule) = hear()? else { return Ok(()) };
    tell(play(&mut node, &order.frames, schedule))?;
    // Leaving now would disturb the hosts that are still counting.
    hear::<()>().map(drop)
}

fn join(order: &Order<'_>) -> Result<Node> {
    let node = Node::join(&Config::from_toml(&order.config)?)?;
    order.frames.iter().take(1).for_each(|first| change_interest(&node, first));
    let began = Instant::now();
    while node.hosts().len() < order.hosts || !node.is_settled() {
        let found = node.hosts().len();
        ensure!(began.elapsed() < JOIN_TIMEOUT, "only {found} of {} hosts settled", order.hosts);
        thread::sleep(Duration::from_millis(10));
    }
    node.wait_live(JOIN_TIMEOUT)?;
    Ok(node)
}

fn change_interest(node: &Handle, frame: &Frame) {
    frame.subscribe.iter().for_each(|&(low, high)| node.subscribe_range(Tag(low)..=Tag(high)));
    frame.unsubscribe.iter().for_each(|&(low, high)| node.unsubscribe_range(Tag(low)..=Tag(high)));
}

fn play(node: &mut Node, frames: &[Frame], schedule: Schedule) -> Result<Played> {
    let handle = node.handle();
    thread::scope(|scope| {
        let publisher = scope.spawn(|| publish(&handle, frames, schedule));
        let (latencies, delivered) = receive(node, schedule)?;
        let played = publisher.join().map_err(|_| anyhow!("the publishing thread panicked"))??;
        let owed = handle.stats().peers.iter().map(|peer| peer.sent).sum();
        Ok(Played { latencies, delivered, owed, ..played })
    })
}

fn publish(node: &Handle, frames: &[Frame], schedule: Schedule) -> Result<Played> {
    let (mut played, last_call_ns) = (Played::default(), schedule.measured_ns().end + DRAIN_NS / 2);
    for turn in schedule.turns() {
        sleep_until(turn.wall_ns.start);
        let before = (cpu_ns(), node.totals());
        for (played_ns, due_ns) in schedule.ticks(&turn) {
            sleep_until(due_ns);
            if now_ns() > last_call_ns {
                played.skipped_ticks += 1;
            } else if let Some(frame) = frames.get((played_ns / SECOND_NS) as usize) {
                tick(node, frame, &schedule, played_ns, due_ns)?;
            }
        }
        sleep_until(turn.wall_ns.end);
        if turn.is_measured {
            played.cpu_ns += cpu_ns() - before.0;
            played.totals += node.totals() - before.1;
        }
    }
    Ok(played)
}

fn tick(
    node: &Handle,
    frame: &Frame,
    schedule: &Schedule,
    played_ns: u64,
    due_ns: u64,
) -> Result<()> {
    let (into_ns, tick_ns) = (played_ns % SECOND_NS, schedule.tick_ns);
    if played_ns >= SECOND_NS && into_ns < tick_ns {
        change_interest(node, frame);
    }
    let in_second = frame.publish.len() as u64 * u64::from(schedule.rate);
    let due = in_second * into_ns / SECOND_NS..in_second * (into_ns + tick_ns) / SECOND_NS;
    if due.is_empty() {
        return Ok(());
    }
    let mut update = [0; MESSAGE_BYTES];
    update[..8].copy_from_slice(&due_ns.to_le_bytes());
    let first = due.start as usize % frame.publish.len();
    let mut tags = frame.publish.iter().cycle().skip(first).take(due.count());
    let mut batch = node.batch();
    Ok(tags.try_for_each(|&tag| batch.publish(tag, &update))?)
}

fn receive(node: &mut Node, schedule: Schedule) -> Result<(Latencies, u64)> {
    let (mut latencies, mut delivered) = (Latencies::default(), 0);
    let (measured_ns, mut now) = (schedule.measured_ns(), now_ns());
    while now < measured_ns.end + DRAIN_NS {
        let update = node.recv_timeout(Duration::from_millis(100))?;
        now = now_ns();
        if let Some(due) = update.and_then(|update| update.payload.first_chunk()) {
            delivered += 1;
            let due_ns = u64::from_le_bytes(*due);
            if due_ns >= measured_ns.start {
                latencies.record(now.saturating_sub(due_ns));
            }
        }
    }
    Ok((latencies, delivered))
}
