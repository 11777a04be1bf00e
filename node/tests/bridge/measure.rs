//! Run by hand, one at a time, on a quiet machine:
//!
//! ```text
//! cargo test --release -p gak-node --test bridge -- --ignored --nocapture measure::NAME
//! ```

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use gak_fabrics::Key;
use gak_node::Config;
use gak_rig::Rig;

use crate::harness::{Member, Stream, await_cluster, config, start_all};

/// Reliable updates a second, from the first member to all the rest, each checked on arrival.
fn reliable_rate(members: &[Member], tag: u64, count: u64) -> f64 {
    members[1..].iter().for_each(|member| member.subscribe([tag]));
    let start = Instant::now();
    members[0].publish(Stream {
        count: Some(count),
        per_second: 1e12,
        ..Stream::reliable(tag..tag + 1)
    });
    let publisher = members[0].finish();
    let rate = count as f64 / start.elapsed().as_secs_f64();
    members[1..].iter().for_each(|member| member.assert_complete(&publisher, [tag]));
    rate
}

/// Runs both cases in turn, five times, and prints their medians.
fn compare(names: [&str; 2], mut rate: impl FnMut(usize, u64) -> f64) {
    let mut rates = [Vec::new(), Vec::new()];
    (0..10).for_each(|run| rates[run % 2].push(rate(run % 2, run as u64)));
    rates.iter_mut().for_each(|rates| rates.sort_by(f64::total_cmp));
    for (name, rates) in names.iter().zip(&rates) {
        println!("{name:>9}: {:.0} updates/s ({:.0} to {:.0})", rates[2], rates[0], rates[4]);
    }
    println!("    ratio: {:.2}", rates[1][2] / rates[0][2]);
}

#[test]
#[ignore = "needs root: a measurement"]
fn cost_of_loss() {
    let (config, rig) = (config(), Rig::builder(4).segmented().build());
    let members = start_all(&rig, &config);
    reliable_rate(&members, 100, 500_000);
    compare(["no loss", "1% loss"], |lossy, tag| {
        rig.hosts().iter().for_each(|host| host.set_loss(0.01 * lossy as f64));
        reliable_rate(&members, tag, 500_000)
    });
}

#[test]
#[ignore = "needs root: a measurement"]
fn cost_of_a_key() {
    let keys = tempfile::tempdir().unwrap();
    for (title, rig, count) in [
        ("with offload", Rig::new(2), 4_000_000),
        ("segmented", Rig::builder(2).segmented().build(), 1_000_000),
    ] {
        let clusters = [config(), closed(&keys)].map(|config| start_all(&rig, &config));
        println!("{title}");
        compare(["no key", "key"], |keyed, tag| reliable_rate(&clusters[keyed], tag, count));
    }
}

fn closed(keys: &tempfile::TempDir) -> Config {
    let (mut config, path) = (config(), keys.path().join(fastrand::u64(..).to_string()));
    Key::generate().unwrap().write(&path).unwrap();
    config.key_file = Some(path);
    config
}

/// Three hosts of a closed cluster stay for 15 minutes, while others come for a second each, and
/// then leave or are killed.
#[test]
#[ignore = "needs root: takes 15 minutes"]
fn soak() {
    /// Buffers and tables take this long to reach their sizes. bench-cluster/tests/churn.rs looks
    /// for a leak too slow to show in the rest.
    const WARM_UP_MINUTES: u64 = 10;
    let (rig, keys) = (Rig::new(14), tempfile::tempdir().unwrap());
    let config = closed(&keys);
    let stayers = [0, 1, 2].map(|host| Member::on(rig.host(host), &config));
    await_cluster(&stayers);
    stayers.iter().for_each(|member| member.subscribe([0, 1, 2, 3, 8]));
    stayers.iter().for_each(|member| publish_a_mix(member, 100.0));

    let (end, visits) = (Instant::now() + Duration::from_secs(15 * 60), AtomicU64::new(0));
    let visit_until_the_end = |host| {
        while Instant::now() < end {
            let (visitor, visit) = (Member::on(host, &config), visits.fetch_add(1, Relaxed));
            visitor.subscribe([visit % 8, visit / 8 % 8, 8 + visit % 2]);
            publish_a_mix(&visitor, 25.0);
            thread::sleep(Duration::from_secs(1));
            visitor.assert_sound();
            if visit % 16 == 0 { drop(visitor) } else { visitor.leave() }
        }
    };
    let mut samples = Vec::new();
    thread::scope(|scope| {
        rig.hosts()[3..].iter().for_each(|host| drop(scope.spawn(|| visit_until_the_end(host))));
        for minute in 1..=15 {
            for _ in 0..12 {
                thread::sleep(Duration::from_secs(5));
                stayers.iter().for_each(Member::forget_departed);
            }
            let sample = stayers.each_ref().map(|member| footprint(member.pid()));
            let visits = visits.load(Relaxed);
            println!("minute {minute:2}, {visits:4} visits: (KiB, descriptors) {sample:?}");
            samples.extend((minute >= WARM_UP_MINUTES).then_some(sample));
        }
    });

    assert!(visits.into_inner() >= 1000, "too few hosts came and went to tell");
    for (early, late) in samples[0].into_iter().zip(samples[samples.len() - 1]) {
        assert!(late.0 < early.0 + 512 && late.1 <= early.1 + 1, "{early:?} grew to {late:?}");
    }
    println!("memory and descriptors are flat");
    for publisher in stayers.iter().map(Member::finish) {
        stayers.iter().for_each(|member| member.assert_arrived(&publisher, [0, 1, 2, 3, 8]));
    }
}

fn publish_a_mix(member: &Member, per_second: f64) {
    member.publish(Stream { per_second, ..Stream::best_effort(0..8) });
    member.publish(Stream { per_second: per_second / 5.0, bytes: 3000, ..Stream::reliable(8..10) });
}

/// A process's anonymous KiB, since the kernel drops and rereads its code at will, and its open
/// descriptors.
fn footprint(pid: u32) -> (u64, usize) {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let resident = status.split("RssAnon:").nth(1).and_then(|rest| rest.split_whitespace().next());
    (resident.unwrap().parse().unwrap(), fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count())
}
