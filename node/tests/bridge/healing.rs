//! The network or a host fails mid-run, and delivery comes back by itself.

use std::path::PathBuf;
use std::time::Instant;
use std::{env, fs};

use gak_node::Config;
use gak_rig::{INTERFACE, Rig};

use crate::harness::{Member, Stream, await_cluster, config, start_all, until};

const BEST_EFFORT: u64 = 0;
const RELIABLE: u64 = 1;

/// The first member publishes, and the default GAK has put the others on a channel.
fn flowing(rig: &Rig, config: &Config) -> Vec<Member> {
    let members = start_all(rig, config);
    start_flow(&members);
    members
}

fn start_flow(members: &[Member]) {
    members[1..].iter().for_each(|member| member.subscribe([BEST_EFFORT, RELIABLE]));
    members[0].publish(Stream::best_effort(BEST_EFFORT..RELIABLE));
    members[0].publish(Stream { per_second: 50.0, ..Stream::reliable(RELIABLE..RELIABLE + 1) });
    members[1..].iter().for_each(await_multicast);
}

fn await_multicast(member: &Member) {
    let goal = member.report().on_channels() + 100;
    until("updates come by multicast", || member.report().on_channels() >= goal);
}

#[test]
#[ignore = "needs root: network namespaces"]
fn a_switch_that_forgets_its_memberships_is_noticed_and_told_again() {
    let (config, rig) = (config(), Rig::new(4));
    let members = flowing(&rig, &config);
    let all_saw = |kind| members[1..].iter().all(|member| member.report().events(kind) > 0);
    // The kernel repeats a report for a while after a join, which can undo the first attempts.
    until("the switch stays ignorant", || {
        rig.forget_memberships();
        all_saw("ChannelDead")
    });
    until("the channels heal", || all_saw("ChannelHealed"));
    members[1..].iter().for_each(await_multicast);

    let publisher = members[0].finish();
    for member in &members[1..] {
        member.assert_complete(&publisher, [RELIABLE]);
        let report = member.report();
        assert!(report.dropped("lost") > 0 && report.events("HostLeft") == 0);
        assert!(member.log().contains("served by unicast"));
    }
}

#[test]
#[ignore = "needs root: network namespaces"]
fn a_host_that_multicast_stops_reaching_gets_unicast_until_it_does_again() {
    let (config, rig) = (config(), Rig::new(4));
    let members = flowing(&rig, &config);
    let (cut_off, start) = (&members[3], Instant::now());
    rig.host(3).block_multicast();
    until("it is noticed", || cut_off.report().stats.channels.iter().any(|channel| channel.dead));
    let on_channels = cut_off.report().on_channels();
    cut_off.await_updates(BEST_EFFORT, 20);
    println!("unicast took over after {:?}", start.elapsed());
    assert_eq!(cut_off.report().on_channels(), on_channels);

    rig.heal();
    await_multicast(cut_off);
    let publisher = members[0].finish();
    cut_off.assert_complete(&publisher, [RELIABLE]);
    members[1].assert_complete(&publisher, [BEST_EFFORT, RELIABLE]);
}

#[test]
#[ignore = "needs root: network namespaces"]
fn delivery_resumes_when_an_interface_gets_its_address_back() {
    let (config, rig) = (config(), Rig::new(4));
    let members = flowing(&rig, &config);
    // First a subscriber's, then the publisher's: each for so long that it is given up for dead.
    for (host, witness) in [(1, &members[2]), (0, &members[3])] {
        let address = format!("{}/16 dev {INTERFACE}", rig.host(host).ip());
        let departures = witness.report().events("HostLeft");
        rig.host(host).configure(&format!("address del {address}"));
        until("the host is missed", || witness.report().events("HostLeft") > departures);
        assert!(members[host].report().dropped("send_failed") > 0);
        rig.host(host).configure(&format!("address add {address}"));
        await_cluster(&members);
        for member in &members[1..] {
            member.await_updates(RELIABLE, 10);
            await_multicast(member);
        }
    }
    let publisher = members[0].finish();
    for member in &members[1..] {
        member.assert_sound();
        let report = member.report();
        let complete = report.received_on(RELIABLE) == publisher.sent[&RELIABLE];
        assert!(complete || report.ledger.losses > 0, "reliable updates were lost in silence");
    }
    assert!(members[0].log().matches("cannot send").count() < 10);
}

#[test]
#[ignore = "needs root: network namespaces"]
fn a_partition_heals() {
    let (config, rig) = (config(), Rig::new(4));
    let members = flowing(&rig, &config);
    rig.partition(&[0, 1]);
    until("each side misses the other", || {
        members.iter().all(|m| m.report().events("HostLeft") >= 2)
    });
    rig.heal();
    await_cluster(&members);
    for member in &members[2..] {
        member.await_updates(RELIABLE, 10);
        await_multicast(member);
        member.assert_sound();
    }
    members[1].assert_complete(&members[0].finish(), [BEST_EFFORT, RELIABLE]);
}

#[test]
#[ignore = "needs root: network namespaces"]
fn a_host_that_restarts_at_once_on_the_same_address_is_heard_in_full() {
    let (mut config, rig) = (config(), Rig::new(2));
    config.port = Some(7400);
    let subscriber = Member::on(rig.host(1), &config);
    subscriber.subscribe([BEST_EFFORT, RELIABLE]);
    for _ in 0..3 {
        // Each is killed as it goes out of scope, with no goodbye.
        let publisher = Member::on(rig.host(0), &config);
        let burst = |stream| Stream { count: Some(500), per_second: 5000.0, ..stream };
        publisher.publish(burst(Stream::best_effort(BEST_EFFORT..RELIABLE)));
        publisher.publish(burst(Stream::reliable(RELIABLE..RELIABLE + 1)));
        subscriber.assert_arrived(&publisher.finish(), [BEST_EFFORT, RELIABLE]);
    }
    assert_eq!(subscriber.report().received_on(RELIABLE), 1500);
}

#[test]
#[ignore = "needs root: network namespaces, and libfaketime"]
fn a_wall_clock_that_steps_an_hour_either_way_changes_nothing() {
    let (config, rig, folder) = (config(), Rig::new(4), tempfile::tempdir().unwrap());
    let clock = folder.path().join("clock");
    let set_clock = |offset_s: i64| {
        let next = folder.path().join("next");
        fs::write(&next, format!("{offset_s:+}")).and_then(|()| fs::rename(&next, &clock)).unwrap();
    };
    set_clock(0);
    // The publisher and one subscriber see the steps. The machine's own clock is left alone.
    let stepping = |host: &gak_rig::Host| {
        let mut command = host.command(env::current_exe().unwrap());
        command.env("LD_PRELOAD", libfaketime()).env("FAKETIME_TIMESTAMP_FILE", &clock);
        command.env("FAKETIME_CACHE_DURATION", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        Member::start(command, &config)
    };
    let (stepped, steady) = rig.hosts().split_at(2);
    let members: Vec<_> =
        stepped.iter().map(stepping).chain(steady.iter().map(|h| Member::on(h, &config))).collect();
    await_cluster(&members);
    start_flow(&members);

    let clock_of = |member: &Member| member.report().wall_clock_s.cast_signed();
    for offset_s in [3600, -3600] {
        set_clock(offset_s);
        let has_stepped = |m| (clock_of(m) - clock_of(&members[3]) - offset_s).abs() < 60;
        until("the clock steps", || members[..2].iter().all(has_stepped));
        members[1].await_updates(BEST_EFFORT, 300);
    }
    let publisher = members[0].finish();
    for member in &members[1..] {
        member.assert_complete(&publisher, [BEST_EFFORT, RELIABLE]);
    }
    assert!(
        members
            .iter()
            .all(|m| m.report().events("HostLeft") + m.report().events("ChannelDead") == 0)
    );
}

fn libfaketime() -> PathBuf {
    let folders = fs::read_dir("/usr/lib").unwrap().map(|entry| entry.unwrap().path());
    let mut files = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
    files.find(|file| file.exists()).expect("libfaketime is installed")
}
