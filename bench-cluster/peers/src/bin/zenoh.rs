//! Zenoh, peer to peer over TCP, with scouting off.
//!
//! As in Zenoh's own benchmarks, bulk messages are batched and the rest go express, and pings are
//! echoed from the subscriber's callback.

use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow};
use gak_probe::{End, Kind, Link, Message, Role, Wait};
use zenoh::pubsub::{Publisher, Subscriber};
use zenoh::qos::CongestionControl;
use zenoh::{Config, Session, Wait as _};

/// Bulk messages wake nobody, so that the hand-over costs Zenoh little. They wait this long.
const BULK_POLL: Duration = Duration::from_micros(500);

#[derive(Default)]
struct Inbox {
    messages: Mutex<Vec<Message>>,
    urgent: Condvar,
}

struct Zenoh {
    bulk: Publisher<'static>,
    express: Publisher<'static>,
    inbox: Arc<Inbox>,
    taken: Vec<Message>,
    wait: Wait,
    _subscriber: Subscriber<()>,
    _session: Session,
}

fn open(end: &End<()>) -> zenoh::Result<Zenoh> {
    let mut config = Config::default();
    config.insert_json5("scouting/multicast/enabled", "false")?;
    config.insert_json5("scouting/gossip/enabled", "false")?;
    config.insert_json5("listen/endpoints", &format!(r#"["tcp/{}:7447"]"#, end.local))?;
    if end.role == Role::Near {
        config.insert_json5("connect/endpoints", &format!(r#"["tcp/{}:7447"]"#, end.remote))?;
    }
    let session = zenoh::open(config).wait()?;
    let (mine, theirs) = end.role.orient("n", "f");
    let publisher = |express| {
        let builder = session.declare_publisher(theirs);
        builder.congestion_control(CongestionControl::Block).express(express).wait()
    };

    let inbox = Arc::<Inbox>::default();
    let (shared, echo, role) = (inbox.clone(), publisher(true)?, end.role);
    let subscriber = session.declare_subscriber(mine).callback(move |sample| {
        let Ok(message) = Message::try_from(&*sample.payload().to_bytes()) else { return };
        let kind = Kind::of(&message);
        if kind == Kind::Ping && role == Role::Far {
            // A failure shows as a lost ping.
            let _ = echo.put(sample.payload().clone()).wait();
            return;
        }
        shared.messages.lock().unwrap().push(message);
        if kind != Kind::Bulk {
            shared.urgent.notify_one();
        }
    });
    Ok(Zenoh {
        bulk: publisher(false)?,
        express: publisher(true)?,
        inbox,
        taken: Vec::new(),
        wait: end.wait,
        _subscriber: subscriber.wait()?,
        _session: session,
    })
}

impl Link for Zenoh {
    fn send(&mut self, messages: &[Message]) -> Result<usize> {
        for (index, message) in messages.iter().enumerate() {
            let urgent = index + 1 == messages.len() && Kind::of(message) != Kind::Bulk;
            let publisher = if urgent { &self.express } else { &self.bulk };
            publisher.put(&message[..]).wait().map_err(|error| anyhow!(error))?;
        }
        Ok(messages.len())
    }

    fn receive(&mut self, _limit: usize, mut each: impl FnMut(&[u8])) -> Result<()> {
        let mut messages = self.inbox.messages.lock().unwrap();
        if messages.is_empty() && self.wait == Wait::Block {
            messages = self.inbox.urgent.wait_timeout(messages, BULK_POLL).unwrap().0;
        }
        std::mem::swap(&mut *messages, &mut self.taken);
        drop(messages);
        if self.taken.is_empty() {
            // Zenoh's threads share this core.
            std::thread::yield_now();
        }
        self.taken.drain(..).for_each(|message| each(&message));
        Ok(())
    }
}

fn main() -> Result<()> {
    gak_probe::serve(|end| open(end).map_err(|error| anyhow!(error)))
}
