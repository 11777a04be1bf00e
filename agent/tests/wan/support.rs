use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use gak::NodeId;
use gak_agent::{Agent, AgentOptions, Client, ClientOptions, Error, Grant, Keys, Rights};
use gak_interest::retained::{Fields, Header, Put, Store};
use gak_node::{Config, Node};
use tempfile::TempDir;

/// Generous, since it only ever bounds a failure.
pub(crate) const DEADLINE: Duration = Duration::from_secs(60);

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

pub(crate) struct Cluster(Config);

impl Cluster {
    pub(crate) fn new() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        Self(Config::new(format!("wan-{}-{number}", std::process::id())))
    }

    pub(crate) fn join(&self) -> Node {
        Node::join(&self.0).unwrap()
    }

    pub(crate) fn subscriber(&self, tag: u64) -> Node {
        let node = self.join();
        node.subscribe(tag);
        node.wait_live(DEADLINE).unwrap();
        node
    }

    pub(crate) fn agent(&self, options: &AgentOptions) -> Agent {
        Agent::join(&self.0, options).unwrap()
    }
}

/// A directory of keys, and options that use it.
pub(crate) struct Site {
    pub(crate) directory: TempDir,
    pub(crate) keys: Keys,
}

impl Site {
    pub(crate) fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let keys = Keys::create(directory.path(), &Grant::new(Rights::all())).unwrap();
        Self { directory, keys }
    }

    pub(crate) fn serving(&self) -> AgentOptions {
        self.serving_at(([127, 0, 0, 1], 0).into())
    }

    pub(crate) fn serving_at(&self, address: SocketAddr) -> AgentOptions {
        AgentOptions::new(address, self.directory.path())
    }

    pub(crate) fn calling(&self, address: SocketAddr) -> ClientOptions {
        ClientOptions::new(address.to_string(), self.directory.path()).timeout(DEADLINE)
    }

    pub(crate) fn client(&self, agent: &Agent) -> Client {
        Client::connect(&self.calling(agent.address())).unwrap()
    }

    pub(crate) fn subscriber(&self, agent: &Agent, tag: u64) -> Client {
        let client = self.client(agent);
        client.subscribe(tag).unwrap();
        client.wait_live(DEADLINE).unwrap();
        client
    }
}

/// A free port below the range that the system hands out, so that it is still free when an agent
/// restarts on it.
pub(crate) fn lasting_address() -> SocketAddr {
    let address = || SocketAddr::from(([127, 0, 0, 1], fastrand::u16(20_000..32_000)));
    let is_free = |at: &SocketAddr| {
        std::net::UdpSocket::bind(at).and(std::net::TcpListener::bind(at)).is_ok()
    };
    std::iter::repeat_with(address).take(1000).find(is_free).unwrap()
}

/// The next payload, past any notice of loss.
#[track_caller]
pub(crate) fn next_remote(client: &mut Client) -> Vec<u8> {
    loop {
        match client.recv_timeout(DEADLINE) {
            Err(Error::Lost { count: None }) => {}
            received => return received.unwrap().expect("an update").payload.to_vec(),
        }
    }
}

#[track_caller]
pub(crate) fn next_local(node: &mut Node) -> Vec<u8> {
    node.recv_timeout(DEADLINE).unwrap().expect("an update").payload.to_vec()
}

/// Receives until the picture holds just these entities, with these bodies.
#[track_caller]
pub(crate) fn wait_for_picture(client: &mut Client, expected: &[(u64, &str)]) {
    wait_until(&format!("the picture is {expected:?}"), || {
        while matches!(client.try_recv(), Ok(Some(_)) | Err(Error::Lost { .. })) {}
        let has = |&(id, body): &(u64, &str)| {
            client.picture().get(id).is_some_and(|e| e.body() == body.as_bytes())
        };
        client.picture().len() == expected.len() && expected.iter().all(has)
    });
}

pub(crate) fn header(entity: u64, edit: impl FnOnce(&mut Fields)) -> Header {
    let mut header = Header::new(entity, 1, NodeId(1));
    edit(header.fields.insert(Fields::default()));
    header
}

pub(crate) fn record(header: Header, body: &str) -> Vec<u8> {
    let mut record = Vec::new();
    header.write(&mut record);
    [&record, body.as_bytes()].concat()
}

/// A host whose store answers late joiners in the background.
pub(crate) struct Simulator {
    pub(crate) store: Arc<Mutex<Store>>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Simulator {
    pub(crate) fn new(cluster: &Cluster) -> Self {
        let mut node = cluster.join();
        let store = Arc::new(Mutex::new(Store::new(node.handle())));
        let stop = Arc::new(AtomicBool::new(false));
        let (shared, stopped) = (store.clone(), stop.clone());
        let thread = thread::spawn(move || {
            while !stopped.load(Ordering::Relaxed) {
                while shared.lock().unwrap().poll(&mut node, Duration::ZERO).unwrap().is_some() {}
                thread::sleep(Duration::from_millis(5));
            }
        });
        Self { store, stop, thread: Some(thread) }
    }

    pub(crate) fn put(&self, entity: u64, tag: impl Into<gak::Tag>, force: u8, body: &str) {
        let put = Put::new().fields(header(entity, |fields| fields.force = force).fields.unwrap());
        self.store.lock().unwrap().put_with(entity, tag, body.as_bytes(), put).unwrap();
    }

    pub(crate) fn delete(&self, entity: u64) {
        self.store.lock().unwrap().delete(entity).unwrap();
    }

    pub(crate) fn body(&self, entity: u64) -> Option<Vec<u8>> {
        self.store.lock().unwrap().get(entity).map(|entity| entity.body().to_vec())
    }
}

impl Drop for Simulator {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().unwrap().join();
    }
}
