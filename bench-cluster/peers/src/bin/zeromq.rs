//! ZeroMQ's publish and subscribe, over TCP or PGM in UDP.

use anyhow::Result;
use arzmq::prelude::{
    Context, Receiver, RecvFlags, SendFlags, Sender, SubscribeSocket, XPublishSocket, ZmqError,
};
use gak_probe::{End, Link, Message, Wait};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Transport {
    Tcp,
    Epgm,
}

const QUEUE_MESSAGES: i32 = 10_000;
const SOCKET_BYTES: i32 = 4 << 20;
/// PGM's default limit is 100 kbit/s. Its window holds this rate for the recovery interval.
const PGM_KBIT_PER_S: i32 = 4_000_000;
const PGM_RECOVERY_MS: i32 = 100;

struct ZeroMq {
    publisher: XPublishSocket,
    subscriber: SubscribeSocket,
    first: RecvFlags,
    _context: Context,
}

fn open(end: &End<Transport>) -> Result<ZeroMq> {
    let context = Context::new()?;
    let publisher = XPublishSocket::from_context(&context)?;
    // Back-pressure, rather than time spent making messages that are then dropped.
    publisher.set_nodrop(true)?;
    publisher.set_send_highwater_mark(QUEUE_MESSAGES)?;
    publisher.set_send_timeout(Wait::PATIENCE.as_millis() as i32)?;
    publisher.set_linger(0)?;
    let subscriber = SubscribeSocket::from_context(&context)?;
    subscriber.set_receive_highwater_mark(QUEUE_MESSAGES)?;
    subscriber.set_receive_timeout(Wait::PATIENCE.as_millis() as i32)?;
    subscriber.set_linger(0)?;
    subscriber.subscribe("")?;
    match end.options {
        Transport::Tcp => {
            publisher.bind(format!("tcp://{}:5555", end.local))?;
            subscriber.connect(format!("tcp://{}:5555", end.remote))?;
        }
        Transport::Epgm => {
            publisher.set_rate(PGM_KBIT_PER_S)?;
            publisher.set_recovery_interval(PGM_RECOVERY_MS)?;
            publisher.set_send_buffer(SOCKET_BYTES)?;
            subscriber.set_rate(PGM_KBIT_PER_S)?;
            subscriber.set_recovery_interval(PGM_RECOVERY_MS)?;
            subscriber.set_receive_buffer(SOCKET_BYTES)?;
            let group = |n| format!("epgm://{};239.255.79.{n}:555{n}", end.local);
            let (mine, theirs) = end.role.orient(1, 2);
            publisher.connect(group(theirs))?;
            subscriber.connect(group(mine))?;
        }
    }
    let first = if end.wait == Wait::Spin { RecvFlags::DONT_WAIT } else { RecvFlags::empty() };
    Ok(ZeroMq { publisher, subscriber, first, _context: context })
}

impl Link for ZeroMq {
    fn send(&mut self, messages: &[Message]) -> Result<usize> {
        for (sent, message) in messages.iter().enumerate() {
            match self.publisher.send_msg(message, SendFlags::empty()) {
                Err(ZmqError::Again) => return Ok(sent),
                other => other?,
            }
        }
        Ok(messages.len())
    }

    fn receive(&mut self, limit: usize, mut each: impl FnMut(&[u8])) -> Result<()> {
        for taken in 0..limit {
            let flags = if taken == 0 { self.first } else { RecvFlags::DONT_WAIT };
            match self.subscriber.recv_msg(flags) {
                Ok(message) => each(&message.as_bytes()),
                Err(ZmqError::Again) => {
                    if taken == 0 {
                        // The I/O thread shares this core.
                        std::thread::yield_now();
                    }
                    break;
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

fn main() -> Result<()> {
    gak_probe::serve(open)
}
