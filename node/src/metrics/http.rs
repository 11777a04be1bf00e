//! Just enough HTTP to be scraped: one `GET` a connection, on one thread that sleeps when idle.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{self, Interval, MissedTickBehavior};

/// Past this the oldest connection is closed, so that idle clients cannot lock a scraper out.
pub(super) const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);
/// A snapshot briefly holds the node's locks, so clients cannot have more than 100 a second.
const SNAPSHOT_SPACING: Duration = Duration::from_millis(10);
/// After a failed accept, such as for lack of descriptors, which would otherwise spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Page {
    pub(super) media_type: &'static str,
    pub(super) body: String,
}

/// A path, and how to make its page from a snapshot.
pub(super) type Route<T> = (&'static str, fn(&T) -> io::Result<Page>);

/// A running metrics server. Dropping it closes the port.
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub(super) fn start<T: 'static>(
        address: SocketAddr,
        routes: &'static [Route<T>],
        snapshot: impl Fn() -> T + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let (stop, stopped) = oneshot::channel();
        let (report, started) = mpsc::channel();
        // The runtime lives and dies on its own thread, since the caller's may be in another.
        let thread = thread::Builder::new().name("gak-metrics".into()).spawn(move || {
            let serve = async {
                let listener = TcpListener::bind(address).await?;
                let _ = report.send(listener.local_addr());
                tokio::spawn(accept(listener, Site::new(routes, snapshot)));
                let _ = stopped.await;
                Ok(())
            };
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            if let Err(cause) = runtime.and_then(|runtime| runtime.block_on(serve)) {
                let _ = report.send(Err(cause));
            }
        })?;
        let address = started.recv().map_err(io::Error::other)??;
        Ok(Self { address, stop: Some(stop), thread: Some(thread) })
    }

    /// Where it listens, with the port that was chosen if it was given 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop = None;
        // A snapshot may hold the last reference to whatever owns this server.
        let own = |thread: &JoinHandle<()>| thread.thread().id() == thread::current().id();
        if let Some(thread) = self.thread.take().filter(|thread| !own(thread)) {
            let _ = thread.join();
        }
    }
}

async fn accept<T: 'static>(listener: TcpListener, site: Arc<Site<T>>) {
    let mut open = VecDeque::<AbortHandle>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        open.retain(|task| !task.is_finished());
        if open.len() == MAX_CONNECTIONS {
            open.drain(..1).for_each(|oldest| oldest.abort());
        }
        let conversation = time::timeout(CONNECTION_LIFETIME, Arc::clone(&site).converse(stream));
        open.push_back(tokio::spawn(conversation).abort_handle());
    }
}

struct Site<T: 'static> {
    routes: &'static [Route<T>],
    snapshot: Box<dyn Fn() -> T + Send + Sync>,
    pace: Mutex<Interval>,
}

impl<T> Site<T> {
    fn new(
        routes: &'static [Route<T>],
        snapshot: impl Fn() -> T + Send + Sync + 'static,
    ) -> Arc<Self> {
        let mut pace = time::interval(SNAPSHOT_SPACING);
        pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Arc::new(Self { routes, snapshot: Box::new(snapshot), pace: Mutex::new(pace) })
    }

    async fn converse(self: Arc<Self>, mut stream: TcpStream) -> io::Result<()> {
        let (mut head, mut chunk) = (Vec::new(), [0; 2048]);
        while !is_complete(&head) && head.len() <= MAX_REQUEST_BYTES {
            match stream.read(&mut chunk).await? {
                0 => return Ok(()),
                len => head.extend_from_slice(&chunk[..len]),
            }
        }
        let (status, Page { media_type, body }) = self.answer(&head).await;
        let reply = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {media_type}\r\nContent-Length: {}\r\n\
             Allow: GET, HEAD\r\nX-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n{}",
            body.len(),
            if head.starts_with(b"HEAD ") { "" } else { &body },
        );
        stream.write_all(reply.as_bytes()).await?;
        stream.shutdown().await?;
        // Closing with input unread would reset the connection, and take the reply with it.
        let mut rest = stream.take(MAX_REQUEST_BYTES as u64 * 4);
        tokio::io::copy(&mut rest, &mut tokio::io::sink()).await.map(drop)
    }

    async fn answer(&self, head: &[u8]) -> (&'static str, Page) {
        let plain = |text| Page { media_type: "text/plain; charset=utf-8", body: text };
        let path = match requested_path(head) {
            Ok(path) => path,
            Err(status) => return (status, plain(format!("{status}\n"))),
        };
        let Some((_, render)) = self.routes.iter().find(|(known, _)| *known == path) else {
            let index = self.routes.iter().map(|(path, _)| format!("{path}\n")).collect();
            return (if path.is_empty() { "200 OK" } else { "404 Not Found" }, plain(index));
        };
        self.pace.lock().await.tick().await;
        match render(&(self.snapshot)()) {
            Ok(page) => ("200 OK", page),
            Err(error) => ("500 Internal Server Error", plain(format!("{error}\n"))),
        }
    }
}

fn is_complete(head: &[u8]) -> bool {
    head.windows(2).any(|end| end == b"\n\n") || head.windows(3).any(|end| end == b"\n\r\n")
}

/// The path that a request asks for, without its query or a final slash; or a status to refuse with.
pub(super) fn requested_path(head: &[u8]) -> Result<&str, &'static str> {
    if head.len() > MAX_REQUEST_BYTES {
        return Err("431 Request Header Fields Too Large");
    }
    let line = head.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let words: Vec<_> = str::from_utf8(line).unwrap_or_default().split_whitespace().collect();
    match words[..] {
        ["GET" | "HEAD", target, "HTTP/1.0" | "HTTP/1.1"] => {
            Ok(target.split_once('?').map_or(target, |(path, _)| path).trim_end_matches('/'))
        }
        [_, _, "HTTP/1.0" | "HTTP/1.1"] => Err("405 Method Not Allowed"),
        _ => Err("400 Bad Request"),
    }
}
