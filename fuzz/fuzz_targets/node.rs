//! `Engine::handle`, and so every frame, record and control message.
//!
//! The input is a script, run against a live cluster on the simulated network. Besides raw
//! datagrams, it can deliver altered copies of real ones, which reach the deeper states.
#![no_main]

use std::sync::Arc;
use std::time::Duration;

use gak::Registry;
use gak_channels::codec::{Malformed, Reader};
use gak_channels::frame::Header;
use gak_fabrics::sim::{Network, Preset};
use gak_node::{Config, Delivery, Engine, NodeId, Tag, Time};

const HOSTS: usize = 3;
const MAX_STEPS: usize = 24;
const GAKS: [&str; 4] = ["round-robin", "cover", "greedy-feedback", "broadcast"];

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    let (mut cluster, mut script) = (Cluster::new(), Reader::new(script));
    let _ = (0..MAX_STEPS).try_for_each(|_| cluster.step(&mut script));
    cluster.run(Duration::from_millis(300));
    for engine in &mut cluster.engines {
        engine.stats();
        engine.leave(cluster.network.now());
    }
});

struct Cluster {
    network: Network,
    engines: Vec<Engine>,
    due: [Time; HOSTS],
    /// Every real datagram, and the host that got it.
    heard: Vec<(usize, Arc<[u8]>)>,
}

impl Cluster {
    fn new() -> Self {
        let (network, mut config) = (Network::new(Preset::ethernet(4), 1), Config::new("fuzz"));
        (config.channels, config.gak) = (4, Some(GAKS[0].into()));
        let start = |host| {
            let id = NodeId(host as u64 + 1);
            let engine =
                Engine::new(&config, Registry::default(), id, network.attach(), Time::ZERO);
            let mut engine = engine.unwrap();
            engine.subscribe(Tag(host as u64)..=Tag(3));
            engine
        };
        let engines = (0..HOSTS).map(start).collect();
        let mut cluster = Self { network, engines, due: [Time::ZERO; HOSTS], heard: Vec::new() };
        cluster.run(Duration::from_millis(700));
        cluster.publish(0, 2, 2000, Delivery::Reliable);
        cluster.publish(1, 3, 2000, Delivery::BestEffort);
        cluster.publish(2, 1, 10, Delivery::Reliable);
        cluster.publish(0, 3, 10, Delivery::BestEffort);
        cluster.run(Duration::from_millis(1));
        cluster
    }

    fn step(&mut self, script: &mut Reader<'_>) -> Result<(), Malformed> {
        let (kind, argument) = (script.u8()?, script.u8()?);
        let host = usize::from(kind / 16) % HOSTS;
        match kind % 16 {
            0 => self.deliver(host, script.take(argument.into())?),
            1 => self.run(Duration::from_millis(u64::from(argument).pow(2) / 10)),
            2 => self.publish(host, argument % 4, 20 * usize::from(argument), Delivery::Reliable),
            3 => self.publish(host, argument % 4, 20 * usize::from(argument), Delivery::BestEffort),
            4 => self.network.set_loss(f64::from(argument % 4) / 3.0),
            5 => {
                self.engines[host].set_gak(GAKS[usize::from(argument) % GAKS.len()]).unwrap();
                self.engines[host].request_live();
                self.tick(host);
            }
            change => {
                let (host, real) =
                    &self.heard[self.heard.len() - 1 - usize::from(argument) % self.heard.len()];
                let (host, mut frame) = (*host, real.to_vec());
                // A higher sequence number keeps the copy from being dropped as a duplicate.
                frame[19] = frame[19].wrapping_add(kind / 16);
                let (at, len) = (usize::from(script.u8()?).min(frame.len()), script.u8()?.into());
                let end = match change % 3 {
                    0 => frame.len(),
                    1 => frame.len().min(at + len),
                    _ => at,
                };
                frame.splice(at..end, script.take(len)?.iter().copied());
                if frame.len() >= Header::LEN {
                    Header::finish(&mut frame);
                }
                self.deliver(host, &frame);
            }
        }
        Ok(())
    }

    fn publish(&mut self, host: usize, tag: u8, bytes: usize, delivery: Delivery) {
        // Small updates come in bursts, which are framed differently.
        for _ in 0..if bytes < 100 { 4 } else { 1 } {
            let _ = self.engines[host].publish(Tag(tag.into()), &vec![7; bytes], delivery);
        }
        self.tick(host);
    }

    fn deliver(&mut self, host: usize, datagram: &[u8]) {
        if self.engines[host].handle(self.network.now(), datagram) {
            self.tick(host);
        }
        self.engines[host].drain(|_| {});
    }

    fn tick(&mut self, host: usize) {
        let (engine, now) = (&mut self.engines[host], self.network.now());
        self.due[host] = engine.tick(now);
        while let Some(job) = engine.take_job() {
            engine.finish_job(job.run(), Duration::ZERO);
            self.due[host] = engine.tick(now);
        }
    }

    fn run(&mut self, span: Duration) {
        let (network, end) = (self.network.clone(), self.network.now() + span);
        while network.now() < end {
            let next = self.due.into_iter().fold(end.min(network.next_arrival()), Time::min);
            network.advance(next, |_, host, datagram| {
                self.heard.push((host, datagram.into()));
                self.deliver(host, datagram);
            });
            for host in 0..HOSTS {
                if self.due[host] <= next {
                    self.tick(host);
                }
            }
        }
    }
}
