//! Counting allocations takes over the allocator, so this test has a binary to itself.

use std::alloc::System;
use std::time::Duration;

use gak_node::{Config, Node};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const DEADLINE: Duration = Duration::from_secs(60);
const TAGS: u64 = 100;
const UPDATES: u64 = 10_000;

/// Publishes `UPDATES` in groups, receives each group, and returns the whole process's allocations.
fn allocations(from: &Node, to: &mut Node, group: u64, reliable: bool) -> u64 {
    let region = Region::new(ALLOCATOR);
    for first in (0..UPDATES).step_by(group as usize) {
        let mut batch = (group > 1).then(|| from.batch());
        for tag in (first..first + group).map(|n| n % TAGS) {
            match (&mut batch, reliable) {
                (Some(batch), true) => batch.publish_reliable(tag, &[7; 144]),
                (Some(batch), false) => batch.publish(tag, &[7; 144]),
                (None, true) => from.publish_reliable(tag, &[7; 144]),
                (None, false) => from.publish(tag, &[7; 144]),
            }
            .unwrap();
        }
        drop(batch);
        if group == 1 && !reliable {
            from.flush(DEADLINE).unwrap();
        }
        for _ in 0..group {
            assert_eq!(to.recv_timeout(DEADLINE).unwrap().unwrap().payload, [7; 144]);
        }
    }
    let change = region.change();
    (change.allocations + change.reallocations) as u64
}

#[test]
fn publishing_and_receiving_allocate_nothing_per_update() {
    for fabric in ["multicast", "shm"] {
        let mut config = Config::new(format!("allocation-{fabric}-{}", std::process::id()));
        config.set("fabric", fabric).unwrap();
        let (from, mut to) = (Node::join(&config).unwrap(), Node::join(&config).unwrap());
        (0..TAGS).for_each(|tag| to.subscribe(tag));
        to.wait_live(DEADLINE).unwrap();

        // The best-effort bound is below the number of packets. Acknowledgements need a wider one.
        let (tight, wide) = (UPDATES / 20, UPDATES / 2);
        for (group, reliable, bound) in [(1, false, tight), (100, false, tight), (100, true, wide)]
        {
            // Buffers grow at first, and control traffic allocates as time passes. An allocation for
            // each update would show in every try.
            let mut tries = (0..10).map(|_| allocations(&from, &mut to, group, reliable));
            assert!(
                tries.any(|count| count < bound),
                "{fabric}, groups of {group}, reliable: {reliable}"
            );
        }
    }
}
