//! Joining, subscribing, publishing and receiving.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::time::Duration;

use ::gak_node::{Delivery, MAX_PAYLOAD};
use gak::Tag;
use gak_agent::ClientOptions;
use gak_endpoint::{Endpoint, Handle};
use parking_lot::Mutex;

use crate::gak_config;
use crate::status::{Failure, create, free, gak_status, guard, invalid, required, text};

/// For gak_publish: send it until every subscriber has acknowledged it, in order.
pub const GAK_RELIABLE: u32 = 1;
/// For gak_publish: return GAK_BACKPRESSURE at once, in place of waiting for room.
pub const GAK_NO_WAIT: u32 = 2;
/// As a timeout: no limit. Any negative number means the same.
pub const GAK_FOREVER: i32 = -1;

/// A connection to a cluster, from inside it or through an agent.
pub struct gak_node {
    pub(crate) handle: Handle,
    receiver: Mutex<Endpoint>,
}

/// An update that was received.
#[repr(C)]
pub struct gak_update {
    /// Its tag.
    pub tag: u64,
    /// The host that published it.
    pub sender: u64,
    /// Its bytes, with no alignment. They last until the node's next gak_receive or gak_node_free.
    pub payload: *const u8,
    /// How many there are.
    pub size: usize,
    /// Whether it was sent reliably.
    pub reliable: bool,
}

impl From<Endpoint> for gak_node {
    fn from(endpoint: Endpoint) -> Self {
        Self { handle: endpoint.handle(), receiver: Mutex::new(endpoint) }
    }
}

/// A century stands for no limit, since a deadline must fit the clock.
fn timeout(ms: i32) -> Duration {
    u64::try_from(ms).map_or(Duration::from_secs(100 * 365 * 86_400), Duration::from_millis)
}

fn handle(node: Option<&gak_node>) -> Result<&Handle, Failure> {
    Ok(&required(node, "node")?.handle)
}

/// The tag of a name, or of a number in decimal, as on the command line.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gak_tag(
    name: *const c_char,
    out: Option<&mut MaybeUninit<u64>>,
) -> gak_status {
    guard(|| {
        // SAFETY: the header's contract for strings.
        required(out, "out")?.write(Tag::from(unsafe { text(name, "name") }?).0);
        Ok(())
    })
}

/// Joins a cluster, and returns once the existing subscribers are known.
#[unsafe(no_mangle)]
pub extern "C" fn gak_join(
    config: Option<&gak_config>,
    out: Option<&mut MaybeUninit<Option<Box<gak_node>>>>,
) -> gak_status {
    create(out, || Ok(Endpoint::join(&required(config, "config")?.0)?.into()))
}

/// Attaches to the agent at "host:port", with a folder that `gak agent keys` wrote.
/// `identity` may be null, for the folder's default controller.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gak_attach(
    address: *const c_char,
    keys: *const c_char,
    identity: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<gak_node>>>>,
) -> gak_status {
    create(out, || {
        // SAFETY: the header's contract for strings.
        let text = |pointer, name| unsafe { text(pointer, name) };
        let mut options = ClientOptions::new(text(address, "address")?, text(keys, "keys")?);
        if !identity.is_null() {
            options = options.identity(text(identity, "identity")?);
        }
        Ok(Endpoint::attach(&options)?.into())
    })
}

/// Subscribes to the tags from `first` to `last`, both included. Subscriptions are a set.
#[unsafe(no_mangle)]
pub extern "C" fn gak_subscribe(node: Option<&gak_node>, first: u64, last: u64) -> gak_status {
    guard(|| Ok(handle(node)?.subscribe(range(first, last)?)?))
}

/// Ends the subscription to the tags from `first` to `last`, both included.
#[unsafe(no_mangle)]
pub extern "C" fn gak_unsubscribe(node: Option<&gak_node>, first: u64, last: u64) -> gak_status {
    guard(|| {
        handle(node)?.unsubscribe(range(first, last)?);
        Ok(())
    })
}

fn range(first: u64, last: u64) -> Result<std::ops::RangeInclusive<Tag>, Failure> {
    if first > last {
        return Err(invalid(format_args!("the first tag, {first}, is after the last, {last}")));
    }
    Ok(Tag(first)..=Tag(last))
}

/// Waits until every subscription so far is known to the publishers.
#[unsafe(no_mangle)]
pub extern "C" fn gak_wait_live(node: Option<&gak_node>, timeout_ms: i32) -> gak_status {
    guard(|| Ok(handle(node)?.wait_live(timeout(timeout_ms))?))
}

/// Publishes a copy of `size` bytes. `flags` is 0, or GAK_RELIABLE and GAK_NO_WAIT or-ed together.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gak_publish(
    node: Option<&gak_node>,
    tag: u64,
    payload: *const c_void,
    size: usize,
    flags: u32,
) -> gak_status {
    guard(|| {
        if flags & !(GAK_RELIABLE | GAK_NO_WAIT) != 0 {
            return Err(invalid(format_args!("flags {flags:#x} has unknown bits")));
        }
        let payload: &[u8] = match size {
            0 => &[],
            _ if payload.is_null() => return Err(invalid("payload is null")),
            // Before a slice is made, since a size this large is more likely a bug than a buffer.
            _ if size > MAX_PAYLOAD => {
                let why = format!("{size} bytes is over the limit of {MAX_PAYLOAD}");
                return Err(Failure(gak_status::GAK_TOO_LARGE, why));
            }
            // SAFETY: the caller vouches for `size` bytes at `payload`, which is not null.
            _ => unsafe { std::slice::from_raw_parts(payload.cast(), size) },
        };
        let delivery =
            if flags & GAK_RELIABLE == 0 { Delivery::BestEffort } else { Delivery::Reliable };
        let publish = if flags & GAK_NO_WAIT == 0 { Handle::publish } else { Handle::try_publish };
        Ok(publish(handle(node)?, Tag(tag), payload, delivery)?)
    })
}

/// Waits until everything is sent, and reliable updates are acknowledged.
#[unsafe(no_mangle)]
pub extern "C" fn gak_flush(node: Option<&gak_node>, timeout_ms: i32) -> gak_status {
    guard(|| Ok(handle(node)?.flush(timeout(timeout_ms))?))
}

/// Takes the next update, or returns GAK_TIMEOUT. A timeout of 0 polls.
/// One thread at a time may receive from a node.
#[unsafe(no_mangle)]
pub extern "C" fn gak_receive(
    node: Option<&gak_node>,
    timeout_ms: i32,
    out: Option<&mut MaybeUninit<gak_update>>,
) -> gak_status {
    guard(|| {
        let (node, out) = (required(node, "node")?, required(out, "out")?);
        let mut receiver =
            node.receiver.try_lock().ok_or_else(|| invalid("another thread is receiving"))?;
        let update = receiver.receive(timeout(timeout_ms))?;
        let update =
            update.ok_or_else(|| Failure(gak_status::GAK_TIMEOUT, "no update came".into()))?;
        out.write(gak_update {
            tag: update.tag.0,
            sender: update.from.0,
            payload: update.payload.as_ptr(),
            size: update.payload.len(),
            reliable: update.reliable,
        });
        Ok(())
    })
}

/// Makes calls that other threads are waiting in, and later ones, return GAK_CLOSED.
#[unsafe(no_mangle)]
pub extern "C" fn gak_close(node: Option<&gak_node>) -> gak_status {
    guard(|| handle(node).map(Handle::close))
}

/// Flushes briefly, leaves and frees. No other thread may be using the node. Null is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn gak_node_free(node: Option<Box<gak_node>>) {
    free(node);
}
