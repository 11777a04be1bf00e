//! A simulator in the cluster, publishing entities from a thread of its own.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use gak_bench_cluster::{Entity, Paintball, Role};
use gak_interest::Grid;
use gak_interest::retained::{Fields, Put, Store};

use crate::network::Wan;

/// With its header, an update is 144 bytes.
const BODY: [u8; 66] = [0; 66];
const TICK: Duration = Duration::from_millis(20);

/// The clock of every header: the test's machines are all one machine.
pub(crate) fn now_us() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_micros() as u64
}

pub(crate) fn grid() -> Grid {
    Grid::square(2500.0).unwrap()
}

pub(crate) struct State {
    pub(crate) store: Store,
    /// Every state published, in order.
    pub(crate) history: Vec<(u64, Fields)>,
}

impl State {
    pub(crate) fn put(&mut self, entity: u64, fields: Fields) {
        let [x, y, _] = fields.position;
        self.store.put_with(entity, grid().tag([x, y]), &BODY, Put::new().fields(fields)).unwrap();
        self.history.push((entity, fields));
    }
}

pub(crate) struct World {
    state: Arc<Mutex<State>>,
    is_paused: Arc<AtomicBool>,
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl World {
    /// Calls `tick` fifty times a second, with the count and the time of the call.
    pub(crate) fn start(
        wan: &Wan,
        mut tick: impl FnMut(&mut State, u64, u64) + Send + 'static,
    ) -> Self {
        wan.near().run(|| {
            let mut node = Wan::join();
            let state = Arc::new(Mutex::new(State {
                store: Store::new(node.handle()),
                history: Vec::new(),
            }));
            let [is_paused, is_over] = [(); 2].map(|()| Arc::new(AtomicBool::new(false)));
            let (shared, paused, over) = (state.clone(), is_paused.clone(), is_over.clone());
            let (start, start_us) = (Instant::now(), now_us());
            let thread = thread::spawn(move || {
                for count in (0..).take_while(|_| !over.load(Ordering::Relaxed)) {
                    thread::sleep((start + TICK * count).saturating_duration_since(Instant::now()));
                    let mut state = shared.lock().unwrap();
                    if !paused.load(Ordering::Relaxed) {
                        tick(
                            &mut state,
                            count.into(),
                            start_us + (TICK * count).as_micros() as u64,
                        );
                    }
                    while state.store.poll(&mut node, Duration::ZERO).unwrap().is_some() {}
                }
            });
            Self { state, is_paused, is_over, thread: Some(thread) }
        })
    }

    /// Plays a frame a second, with the entities taking turns in this many bursts.
    pub(crate) fn play(
        wan: &Wan,
        bursts: u64,
        mut frames: impl Iterator<Item = Vec<Entity>> + Send + 'static,
    ) -> Self {
        let mut frame = Vec::new();
        Self::start(wan, move |state, count, time_us| {
            if count % 50 == 0 {
                frame = frames.next().unwrap_or_default();
            }
            for entity in frame
                .iter()
                .filter(|entity| u64::from(entity.id) % bursts * (50 / bursts) == count % 50)
            {
                let mut fields = Fields::default();
                (fields.time_us, fields.position) = (time_us, [entity.x, entity.y, 0.0]);
                fields.velocity = [entity.velocity[0] as f32, entity.velocity[1] as f32, 0.0];
                fields.force = if entity.role == Role::Hunter { 1 } else { 2 };
                state.put(entity.id.into(), fields);
            }
        })
    }

    /// The default game: 2,000 entities on a field 100 km square.
    pub(crate) fn paintball(wan: &Wan, bursts: u64) -> Self {
        let mut game = Paintball::default().start().unwrap();
        let frames = std::iter::repeat_with(move || {
            game.step(Duration::from_secs(1));
            game.entities().to_vec()
        });
        Self::play(wan, bursts, frames)
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Stops publishing, but goes on answering.
    pub(crate) fn pause(&self) {
        let _state = self.state();
        self.is_paused.store(true, Ordering::Relaxed);
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
        let _ = self.thread.take().unwrap().join();
    }
}
