use std::collections::HashMap;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use gak_agent::{Client, View};
use gak_bench_cluster::{Playback, TrackFormat, Tracks};
use gak_interest::Area;
use gak_interest::retained::{Change, Fields, Header};

use crate::network::{DELAY, Wan};
use crate::world::{World, grid, now_us};
use crate::{DEADLINE, measuring_time, wait_until};

const BOUND_M: f64 = 25.0;

fn watch(wan: &Wan, link: usize, area: Area, view: View) -> Client {
    let client = wan.connect(link, &wan.options());
    client.set_view(view).unwrap();
    client.subscribe_area(&grid(), area).unwrap();
    client.wait_live(DEADLINE).unwrap();
    client
}

/// Each entity's states as they arrived, with the times of arrival.
#[derive(Default)]
struct Arrivals(HashMap<u64, Vec<(u64, Fields)>>);

impl Arrivals {
    fn gather(&mut self, client: &mut Client, time: Duration) {
        let end = Instant::now() + time;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            let Some(update) = client.recv_timeout(left).unwrap() else { break };
            let (header, _) = Header::parse(update.payload).unwrap();
            if header.change == Change::State {
                self.0.entry(header.entity).or_default().push((now_us(), header.fields.unwrap()));
            }
        }
    }

    /// How far out dead reckoning is, from the last state that `is_known`.
    fn error_m(
        &self,
        (entity, truth): &(u64, Fields),
        is_known: impl Fn(&(u64, Fields)) -> bool,
    ) -> Option<f64> {
        let (_, known) = self.0.get(entity)?.iter().rfind(|arrival| is_known(arrival))?;
        let seconds = (truth.time_us as f64 - known.time_us as f64) / 1e6;
        let miss = |i: usize| {
            known.position[i] + f64::from(known.velocity[i]) * seconds - truth.position[i]
        };
        Some(miss(0).hypot(miss(1)))
    }
}

fn percentile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share) as usize]
}

/// Four controllers take the same tags at once. Returns how many times fewer bytes the one with
/// both a filter and a contract takes than the one with neither.
fn compare_views(name: &str, filter: &str, start: impl FnOnce(&Wan) -> World) -> f64 {
    let wan = Wan::new(&[2, 2, 2, 0]);
    let world = start(&wan);
    let (whole, filtered) = (View::new(), View::new().filter(filter.parse().unwrap()));
    let views = [
        whole.clone(),
        filtered.clone(),
        filtered.error_bound(BOUND_M),
        whole.error_bound(BOUND_M),
    ];
    // The first picture costs the same either way, and leaves every prediction fresh at once.
    let (warm_up, time) = (measuring_time().max(Duration::from_secs(12)) / 2, measuring_time());
    let measure = |(link, view): (usize, View)| {
        let (mut client, mut arrivals) =
            (watch(&wan, link, Area::everywhere(), view), Arrivals::default());
        arrivals.gather(&mut client, warm_up);
        let (before, from_us) = (wan.bytes(link), now_us());
        arrivals.gather(&mut client, time);
        let (bytes, span_us) = (wan.bytes(link) - before, from_us..now_us());
        arrivals.gather(&mut client, Duration::from_secs(1));
        (
            bytes as f64 * 1e6 / (span_us.end - span_us.start) as f64,
            client.picture().len(),
            arrivals,
            span_us,
        )
    };
    let results: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> =
            views.into_iter().enumerate().map(|view| scope.spawn(move || measure(view))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    for (view, (rate, entities, ..)) in
        ["whole", "filter", "both", "contract, no loss"].iter().zip(&results)
    {
        let ratio = results[0].0 / rate;
        println!(
            "{name}: {view:17} {entities:5} entities {:6.1} kB/s {ratio:5.1} times fewer",
            rate / 1e3
        );
    }

    let (_, _, arrivals, span_us) = &results[3];
    let state = world.state();
    let truths = || state.history.iter().filter(|(_, truth)| span_us.contains(&truth.time_us));
    let late_us = (DELAY + Duration::from_millis(40)).as_micros() as u64;
    let sent = truths()
        .filter_map(|truth| arrivals.error_m(truth, |(_, known)| known.time_us <= truth.1.time_us));
    let seen = truths()
        .filter_map(|truth| arrivals.error_m(truth, |(at, _)| *at <= truth.1.time_us + late_us));
    let (sent, seen): (Vec<_>, Vec<_>) = (sent.collect(), seen.collect());
    assert!(sent.len() > truths().count() * 9 / 10);
    let (sent, seen, usually) =
        (percentile(sent, 1.0), percentile(seen.clone(), 1.0), percentile(seen, 0.999));
    println!(
        "{name}: bound {BOUND_M} m; worst error {sent:.2} m by what was sent, and by what had arrived 100 ms later {seen:.2} m (p99.9 {usually:.2} m)"
    );
    assert!(sent <= BOUND_M + 1e-6);
    results[0].0 / results[2].0
}

#[test]
#[ignore = "needs root: network namespaces"]
fn a_filter_and_a_contract_cut_paintballs_bytes_tenfold_within_the_bound() {
    assert!(compare_views("paintball", "force == 2", |wan| World::paintball(wan, 50)) >= 10.0);
}

#[test]
#[ignore = "needs root, and a track file named by GAK_SHOW_TRACKS"]
fn recorded_tracks_stay_within_the_bound() {
    let path = std::env::var("GAK_SHOW_TRACKS").expect("GAK_SHOW_TRACKS");
    let (tracks, mut playback) =
        (Tracks::load(path, &TrackFormat::default()).unwrap(), Playback::default());
    playback.step_s = 1.0;
    // By ten minutes in, most tracks have begun.
    let frames: Vec<_> = tracks.frames(&playback).unwrap().skip(600).collect();
    let middle =
        |axis: usize| percentile(frames[0].iter().map(|e| [e.x, e.y][axis]).collect(), 0.5);
    let filter = format!("distance({}, {}) < 5000", middle(0), middle(1));
    compare_views("tracks", &filter, |wan| World::play(wan, 50, frames.into_iter()));
}

#[test]
#[ignore = "needs root: network namespaces"]
fn offered_ten_times_its_budget_a_controller_gets_every_urgent_update() {
    const ENTITIES: u64 = 200;
    const URGENT: u64 = 1000;
    // 3,750 updates a second are 600 kB of frames. One of each entity is 32 kB.
    const BUDGETS: [u64; 2] = [40_000, 60_000];
    let wan = Wan::new(&[2, 2]);
    let clients =
        [0, 1].map(|link| watch(&wan, link, Area::everywhere(), View::new().budget(BUDGETS[link])));
    let world = World::start(&wan, |state, count, time_us| {
        let mut fields = Fields::default();
        fields.time_us = time_us;
        (0..75).for_each(|turn| state.put((count * 75 + turn) % ENTITIES, fields));
        fields.priority = 200;
        (count % 5 == 0).then(|| state.put(URGENT, fields));
    });
    let measure = |link: usize, mut client: Client| {
        let mut arrivals = Arrivals::default();
        arrivals.gather(&mut client, Duration::from_secs(3));
        let (before, from_us) = (wan.bytes(link), now_us());
        arrivals.gather(&mut client, measuring_time());
        let (rate, span_us) =
            ((wan.bytes(link) - before) as f64 / measuring_time().as_secs_f64(), from_us..now_us());
        world.pause();

        let urgent =
            |history: &[(u64, Fields)]| history.iter().filter(|(id, _)| *id == URGENT).count();
        wait_until("every urgent update has come", || {
            arrivals.gather(&mut client, Duration::from_millis(100));
            arrivals.0[&URGENT].len() == urgent(&world.state().history)
        });
        let count = arrivals.0.remove(&URGENT).unwrap().len();
        assert_eq!(arrivals.0.len() as u64, ENTITIES);

        let age_s = |at_us: u64, fields: &Fields| (at_us - fields.time_us) as f64 / 1e6;
        let all = arrivals.0.values().flatten().filter(|(at, _)| span_us.contains(at));
        let on_arrival = percentile(all.map(|(at, fields)| age_s(*at, fields)).collect(), 0.99);
        let at = |now: u64| {
            arrivals
                .0
                .values()
                .filter_map(move |all| all.iter().rfind(|(at, _)| *at <= now))
                .map(move |(_, f)| age_s(now, f))
        };
        let in_picture = percentile(span_us.clone().step_by(20_000).flat_map(at).collect(), 0.99);
        println!(
            "budget {} kB/s: {:.1} kB/s on the link, both ways; all {count} urgent updates; p99 age of the rest \
             {on_arrival:.2} s on arrival, {in_picture:.2} s in the picture (target 1 s)",
            BUDGETS[link] / 1000,
            rate / 1e3
        );
    };
    thread::scope(|scope| {
        clients
            .into_iter()
            .enumerate()
            .for_each(|(link, client)| _ = scope.spawn(move || measure(link, client)));
    });
}

#[test]
#[ignore = "needs root: network namespaces"]
fn one_agent_serves_200_controllers_within_500_mb() {
    let wan = Wan::new(&[2]);
    // Few packets, since 200 unoptimised clients share the machine with the agent.
    let world = World::paintball(&wan, 2);
    wait_until("the game has begun", || world.state().history.len() >= 2000);
    let mut node = wan.near().run(|| {
        let node = Wan::join();
        node.subscribe("orders");
        node.wait_live(DEADLINE).unwrap();
        node
    });
    // Each watches 10 km around an entity of its own, and gives one order.
    let serve = |number: u64| {
        let [x, y, _] =
            world.state().store.get(number * 10).unwrap().header.fields.unwrap().position;
        sleep(Duration::from_millis(30 * number));
        let mut client =
            watch(&wan, 0, Area::circle([x, y], 10_000.0), View::new().error_bound(BOUND_M));
        client.publish_reliable("orders", &number.to_le_bytes()).unwrap();
        client.flush(DEADLINE).unwrap();
        wait_until("it sees its entity", || {
            Arrivals::default().gather(&mut client, Duration::from_millis(200));
            client.picture().get(number * 10).is_some()
        });
        Arrivals::default().gather(&mut client, measuring_time() / 2);
        client
    };
    let clients: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = (0..200).map(|number| scope.spawn(move || serve(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });

    let mut order = || {
        u64::from_le_bytes(
            node.recv_timeout(DEADLINE).unwrap().unwrap().payload.try_into().unwrap(),
        )
    };
    let mut orders: Vec<_> = (0..200).map(|_| order()).collect();
    orders.sort_unstable();
    assert_eq!(orders, Vec::from_iter(0..200));
    let (peak_mb, seen) =
        (wan.agent_peak_mb(), clients.iter().map(|client| client.picture().len()).sum::<usize>());
    println!(
        "200 controllers, seeing {} entities each on average: the agent peaked at {peak_mb:.0} MB",
        seen / 200
    );
    assert!(peak_mb < 500.0);
    clients.iter().for_each(|client| client.close());
}
