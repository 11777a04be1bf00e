//! iceoryx2's publish and subscribe, over shared memory.

use anyhow::Result;
use gak_probe::{End, Link, Message, Role};
use iceoryx2::port::publisher::Publisher;
use iceoryx2::port::subscriber::Subscriber;
use iceoryx2::prelude::{BackpressureStrategy, LogLevel, Node, NodeBuilder, ipc, set_log_level};

/// The default, 2, would make the two ends take turns.
const BUFFER_MESSAGES: usize = 4096;

struct Iceoryx {
    publisher: Publisher<ipc::Service, Message, ()>,
    subscriber: Subscriber<ipc::Service, Message, ()>,
    name: String,
    _node: Node<ipc::Service>,
}

fn open(end: &End<()>) -> Result<Iceoryx> {
    set_log_level(LogLevel::Error);
    let name = match end.role {
        Role::Far => format!("gak-peers/{}", std::process::id()),
        Role::Near => end.far_address.clone(),
    };
    let node = NodeBuilder::new().create::<ipc::Service>()?;
    let service = |to: &str| -> Result<_> {
        Ok(node
            .service_builder(&format!("{name}/{to}").as_str().try_into()?)
            .publish_subscribe::<Message>()
            .max_publishers(1)
            .max_subscribers(1)
            .history_size(0)
            .subscriber_max_buffer_size(BUFFER_MESSAGES)
            .enable_safe_overflow(false)
            .open_or_create()?)
    };
    let (mine, theirs) = end.role.orient("near", "far");
    // A send to a full buffer then returns, with no recipients, and the probe tries again.
    let publisher = service(theirs)?
        .publisher_builder()
        .backpressure_strategy(BackpressureStrategy::DiscardData)
        .create()?;
    let subscriber = service(mine)?.subscriber_builder().create()?;
    Ok(Iceoryx { publisher, subscriber, name, _node: node })
}

impl Link for Iceoryx {
    fn address(&self) -> String {
        self.name.clone()
    }

    fn send(&mut self, messages: &[Message]) -> Result<usize> {
        for (sent, message) in messages.iter().enumerate() {
            if self.publisher.loan_uninit()?.write_payload(*message).send()? == 0 {
                return Ok(sent);
            }
        }
        Ok(messages.len())
    }

    fn receive(&mut self, limit: usize, mut each: impl FnMut(&[u8])) -> Result<()> {
        for _ in 0..limit {
            let Some(sample) = self.subscriber.receive()? else { break };
            each(&*sample);
        }
        Ok(())
    }
}

fn main() -> Result<()> {
    gak_probe::serve(open)
}
