//! One host of a replay: an ordinary application of a node, which plays its share of the trace.

use std::io::{BufRead, Write};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use gak::{HostId, NodeId, Profile};
use gak_channels::Fabric;
use gak_node::{Config, Error, Handle, Node};
use parking_lot::Mutex;

use super::crew::PATIENCE;
use super::drain::Drain;
use super::message::{self, Action, Clock, Order, Progress, Report, Share, VERSION};
use crate::check::Payloads;
use crate::metrics::Meter;
use crate::{InputError, Op, RunError};

const FORMING: Duration = Duration::from_secs(30);
/// A host looks this often for updates that are overdue. It counts its looks, and not the time,
/// so that being starved of the processor does not make it give up.
const LOOK: Duration = Duration::from_millis(2);
/// Looks before it takes an update for lost. They halve with each loss, down to the least.
const MOST_LOOKS: u32 = 1500;
const LEAST_LOOKS: u32 = 20;

enum Input {
    Order(Order),
    /// The fabric ran dry after this many steps had been played.
    Dry(usize),
    Unreadable(String),
    Closed,
}

/// Why a host stops early.
enum Stop {
    CoordinatorLeft,
    Failed(RunError),
}

impl<E: Into<RunError>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// Runs one host of a [`Replay`](crate::Replay), whose coordinator is at the other end of `input`
/// and `output`, until `input` closes. A failure is reported to the coordinator, and gives false.
pub fn serve_host(mut input: impl BufRead + Send + 'static, output: impl Write) -> bool {
    let (tell, inputs) = mpsc::channel();
    let orders = tell.clone();
    thread::spawn(move || {
        let read = std::iter::from_fn(|| message::read(&mut input));
        let inputs = read.map(|order| order.map_or_else(Input::Unreadable, Input::Order));
        inputs.chain([Input::Closed]).try_for_each(|input| orders.send(input).ok())
    });
    let mut link = Link { inputs, output };
    match serve(&mut link, tell) {
        Ok(()) | Err(Stop::CoordinatorLeft) => true,
        Err(Stop::Failed(error)) => {
            let _ = link.report(&Report::Failed(error.to_string()));
            false
        }
    }
}

fn serve(link: &mut Link<impl Write>, tell: Sender<Input>) -> Result<(), Stop> {
    link.report(&Report::Hello { version: VERSION })?;
    let Order::Join { config, profile } = link.order()? else { return Err(out_of_turn()) };
    let config = Config::from_toml(config)?;
    let fabric = gak_fabrics::open(&config.fabric_options()?)?;
    let drain = Arc::new(Drain::new(fabric, move |steps| drop(tell.send(Input::Dry(steps)))));
    let node = join(&config, profile.as_deref(), Arc::clone(&drain))?;
    link.report(&Report::Joined { id: node.id(), receive_buffer: drain.receive_buffer() })?;

    let Order::Load(mut share) = link.order()? else { return Err(out_of_turn()) };
    let costs = config.costs.unwrap_or(drain.costs());
    let mut meter = Meter::new(node.id(), costs, share.method.detail);
    for (update, tag, from) in std::mem::take(&mut share.owed) {
        meter.checker.expect(update, tag, *share.nodes.get(from.index()).ok_or_else(out_of_turn)?);
    }
    let (meter, payloads) = (Mutex::new(meter), Payloads::new(share.method.update_bytes)?);
    let mut player = Player {
        handle: node.handle(),
        places: share.nodes.iter().zip(0..).map(|(id, place)| (*id, HostId(place))).collect(),
        actions: &share.actions,
        share: &share,
        payloads: payloads.clone(),
        meter: &meter,
        link,
        bucket: 0,
        subscribed: false,
        published: false,
        written_off: 0,
        looks: 0,
        patience: MOST_LOOKS,
    };
    thread::scope(|scope| {
        scope.spawn(|| receive(node, &meter, &payloads));
        let played = player.run(&drain);
        player.handle.close();
        played
    })
}

fn join(config: &Config, profile: Option<&str>, fabric: Arc<Drain>) -> Result<Node, RunError> {
    let mut builder = Node::builder(config).fabric(fabric);
    if let (Some(name), Some(profile)) = (&config.gak, profile) {
        let profile = Profile::from_json(profile).map_err(InputError::new)?;
        let registry = crate::trace::registry_with(config, profile);
        let own = registry.create(name).map(|_| name.clone())?;
        builder = builder.gak(name, move || registry.create(&own).expect("it was just made"));
    }
    Ok(builder.join()?)
}

fn receive(mut node: Node, meter: &Mutex<Meter>, payloads: &Payloads) {
    loop {
        match node.recv() {
            Ok(update) => meter.lock().deliver(payloads, &update, wall_ns()),
            // The check finds out which.
            Err(Error::Lost(_)) => {}
            Err(_) => return,
        }
    }
}

/// Latency is measured between processes and machines, which share no other clock.
fn wall_ns() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as u64)
}

fn out_of_turn() -> Stop {
    InputError::new("the coordinator's orders make no sense; is it the same version?").into()
}

struct Link<W> {
    inputs: Receiver<Input>,
    output: W,
}

impl<W: Write> Link<W> {
    fn report(&mut self, report: &Report) -> Result<(), Stop> {
        let written = self.output.write_all(message::encode(report).as_bytes());
        written.and_then(|()| self.output.flush()).map_err(|_| Stop::CoordinatorLeft)
    }

    fn wait(&self, timeout: Duration) -> Result<Option<Input>, Stop> {
        match self.inputs.recv_timeout(timeout).ok() {
            Some(Input::Closed) => Err(Stop::CoordinatorLeft),
            Some(Input::Unreadable(line)) => {
                Err(InputError::new(format!("{line} is no order")).into())
            }
            input => Ok(input),
        }
    }

    fn order(&self) -> Result<Order, Stop> {
        loop {
            if let Some(Input::Order(order)) = self.wait(PATIENCE)? {
                return Ok(order);
            }
        }
    }
}

struct Player<'a, W> {
    handle: Handle,
    share: &'a Share,
    places: HashMap<NodeId, HostId>,
    payloads: Payloads,
    meter: &'a Mutex<Meter>,
    link: &'a mut Link<W>,
    /// Those still to do.
    actions: &'a [Action],
    /// The bucket being counted.
    bucket: usize,
    /// What it has done since it last reported a step as played.
    subscribed: bool,
    published: bool,
    /// Updates before this one are no longer waited for.
    written_off: u32,
    looks: u32,
    patience: u32,
}

impl<W: Write> Player<'_, W> {
    fn run(&mut self, drain: &Drain) -> Result<(), Stop> {
        self.form()?;
        self.link.report(&Report::Formed)?;
        let Order::Arm = self.link.order()? else { return Err(out_of_turn()) };
        self.meter.lock().sample(self.handle.stats(), |_| None);
        self.link.report(&Report::Armed)?;
        let Order::Clock(clock) = self.link.order()? else { return Err(out_of_turn()) };
        self.play(clock, drain)?;

        self.sample_until(u64::MAX)?;
        self.sample()?;
        let missed = self.meter.lock().checker.owed(0).collect();
        self.link.report(&Report::Finished { missed })?;
        // Leaving now would show in the counts of hosts that have not finished.
        self.link.order().map(drop)
    }

    fn form(&self) -> Result<(), Stop> {
        let start = Instant::now();
        loop {
            let hosts = self.handle.hosts();
            let seen = hosts.iter().filter(|host| self.places.contains_key(&host.id)).count();
            if seen == self.places.len() && self.handle.is_settled() {
                return Ok(());
            }
            if start.elapsed() > FORMING + LOOK * 100 * self.places.len() as u32 {
                return Err(Stop::Failed(RunError::Stalled(format!(
                    "the cluster did not form: it sees {seen} of {} hosts; between machines, set \
                     the interface, and check the network with gak doctor",
                    self.places.len()
                ))));
            }
            self.link.wait(10 * LOOK)?;
        }
    }

    fn play(&mut self, mut clock: Clock, drain: &Drain) -> Result<(), Stop> {
        let (start, share) = (Instant::now(), self.share);
        let (mut told, mut dry) = (Progress::default(), 0);
        loop {
            let elapsed_us = || start.elapsed().as_micros() as f64 - clock.slip_us as f64;
            let now_us = (elapsed_us() * share.speed) as u64;
            let played = self.act(now_us, clock.released)?;
            if played > told.played {
                self.complete()?;
            }
            let progress = Progress { played, drained: self.drained(dry) };
            if std::mem::replace(&mut told, progress) != progress {
                self.link.report(&Report::Progress(progress))?;
            }

            // The trace's clock stops at the first step that is not released.
            let held_us = share.steps.get(clock.released).map_or(u64::MAX, |step| step.0);
            self.sample_until(now_us.min(held_us))?;
            let action = self.actions.first().filter(|action| action.1 < clock.released);
            let bucket_end = self.bucket_end_us().filter(|end_us| *end_us <= held_us);
            let next_us = action.map(|action| action.0).into_iter().chain(bucket_end).min();
            let wait_us = next_us.map(|next_us| next_us as f64 / share.speed - elapsed_us());
            let wait = wait_us.map_or(PATIENCE, |us| Duration::from_micros(us.ceil() as u64));
            let overdue = progress.drained < dry;
            match self.link.wait(if overdue { wait.min(LOOK) } else { wait })? {
                Some(Input::Order(Order::Clock(now))) => {
                    if now.played > std::mem::replace(&mut clock, now).played {
                        drain.ask(now.played);
                    }
                }
                Some(Input::Dry(steps)) => dry = steps,
                Some(Input::Order(Order::Finish)) => return Ok(()),
                Some(_) => return Err(out_of_turn()),
                None => self.looks += u32::from(overdue && wait >= LOOK),
            }
        }
    }

    /// Does what is due, and returns how many steps that completes.
    fn act(&mut self, now_us: u64, released: usize) -> Result<usize, Stop> {
        while let [Action(time_us, step, op, tag, update), rest @ ..] = self.actions {
            if *step >= released || *time_us > now_us {
                return Ok(released.min(*step));
            }
            self.sample_until(*time_us)?;
            match op {
                Op::Sub => self.handle.subscribe(*tag),
                Op::Unsub => self.handle.unsubscribe(*tag),
                Op::Pub if self.share.method.reliable => {
                    self.handle.publish_reliable(*tag, self.payloads.make(*update, wall_ns()))?;
                }
                Op::Pub => self.handle.publish(*tag, self.payloads.make(*update, wall_ns()))?,
            }
            self.subscribed |= *op == Op::Sub;
            self.published |= *op == Op::Pub;
            self.actions = rest;
        }
        Ok(released)
    }

    fn complete(&mut self) -> Result<(), Error> {
        if std::mem::take(&mut self.published) {
            self.handle.flush(PATIENCE / 2)?;
        }
        if std::mem::take(&mut self.subscribed) {
            self.handle.wait_live(PATIENCE / 2)?;
        }
        Ok(())
    }

    /// How many of the first `dry` steps owe this host nothing that may still come.
    fn drained(&mut self, dry: usize) -> usize {
        let steps = &self.share.steps[..dry.min(self.share.steps.len())];
        let oldest = self.meter.lock().checker.owed(self.written_off).next().unwrap_or(u32::MAX);
        let drained = steps.partition_point(|(_, end)| *end <= oldest);
        if drained < steps.len() {
            if self.looks < self.patience {
                return drained;
            }
            self.written_off = steps[steps.len() - 1].1;
            self.patience = LEAST_LOOKS.max(self.patience / 2);
        }
        self.looks = 0;
        steps.len()
    }

    /// The last bucket stays open until the run ends.
    fn bucket_end_us(&self) -> Option<u64> {
        let next = self.bucket + 1;
        (next < self.share.buckets).then(|| self.share.bucket_us.saturating_mul(next as u64))
    }

    fn sample_until(&mut self, time_us: u64) -> Result<(), Stop> {
        while self.bucket_end_us().is_some_and(|end_us| end_us <= time_us) {
            self.sample()?;
        }
        Ok(())
    }

    fn sample(&mut self) -> Result<(), Stop> {
        let stats = self.handle.stats();
        let sample = self.meter.lock().sample(stats, |id| self.places.get(&id).copied());
        self.bucket += 1;
        self.link.report(&Report::Sample(self.bucket - 1, Box::new(sample)))
    }
}
