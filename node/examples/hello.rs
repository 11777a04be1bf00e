//! A first program. Run it twice, and each copy hears the other.

use std::time::Duration;

use gak_node::{Config, Error, Node};

fn main() -> Result<(), Error> {
    let mut node = Node::join(&Config::load(None)?)?;
    node.subscribe("cell/7");
    node.wait_live(Duration::from_secs(5))?;
    node.publish("cell/7", b"tank 12 moving north")?;
    while let Some(update) = node.recv_timeout(Duration::from_secs(3))? {
        println!("{}: {}", update.from, String::from_utf8_lossy(update.payload));
    }
    Ok(())
}
