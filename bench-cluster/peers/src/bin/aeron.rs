//! Aeron, through its C client and media driver.
//!
//! With one core for each end, a driver thread would fight the application for it. So each end
//! runs its driver's duty cycle inline, which Aeron offers for just this case.

use std::ffi::CString;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gak_probe::{End, Link, Message, Role};
use rusteron_media_driver::bindings::aeron_threading_mode_t;
use rusteron_media_driver::{
    Aeron, AeronContext, AeronDriver, AeronDriverContext, AeronExclusivePublication,
    AeronSubscription, Handlers,
};
use serde::Deserialize;

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Media {
    Unicast,
    Multicast,
    Ipc,
}

/// Over shared memory the driver only moves the publisher's limit on, so it runs this seldom.
const IPC_WORK_PER_DUTY_CYCLE: usize = 4096;
const TERM_BYTES: usize = 4 << 20;
const SOCKET_BYTES: usize = 2 << 20;

type Driver = Arc<Mutex<AeronDriver>>;

struct AeronLink {
    publication: AeronExclusivePublication,
    subscription: AeronSubscription,
    _client: Aeron,
    /// Over shared memory, the near end uses the far end's.
    driver: Option<Driver>,
    directory: String,
    ipc: bool,
    work: usize,
}

fn start_driver(directory: &str) -> Result<Driver> {
    let context = AeronDriverContext::new()?;
    context.set_dir(&CString::new(directory)?)?;
    context.set_dir_delete_on_start(true)?;
    context.set_dir_delete_on_shutdown(true)?;
    context.set_threading_mode(aeron_threading_mode_t::AERON_THREADING_MODE_INVOKER)?;
    context.set_term_buffer_length(TERM_BYTES)?;
    context.set_ipc_term_buffer_length(TERM_BYTES)?;
    context.set_term_buffer_sparse_file(false)?;
    context.set_mtu_length(1472)?;
    context.set_socket_so_rcvbuf(SOCKET_BYTES)?;
    context.set_socket_so_sndbuf(SOCKET_BYTES)?;
    context.set_rcv_initial_window_length(SOCKET_BYTES / 2)?;
    context.set_network_publication_max_messages_per_send(16)?;
    context.set_receiver_io_vector_capacity(16)?;
    context.set_sender_io_vector_capacity(16)?;
    let driver = AeronDriver::new(&context)?;
    driver.start(true)?;
    Ok(Arc::new(Mutex::new(driver)))
}

fn work(driver: &Driver) -> Result<()> {
    driver.lock().unwrap().main_do_work()?;
    Ok(())
}

/// Serves the other end's client while this end waits for orders.
fn attend(driver: &Driver) {
    let driver = Arc::downgrade(driver);
    std::thread::spawn(move || {
        while driver.upgrade().is_some_and(|driver| work(&driver).is_ok()) {
            std::thread::sleep(Duration::from_millis(50));
        }
    });
}

fn open(end: &End<Media>) -> Result<AeronLink> {
    let ipc = end.options == Media::Ipc;
    let (directory, driver) = if ipc && end.role == Role::Near {
        (end.far_address.clone(), None)
    } else {
        let directory = format!("/dev/shm/gak-peers-aeron-{}", std::process::id());
        let driver = start_driver(&directory)?;
        if ipc {
            attend(&driver);
        }
        (directory, Some(driver))
    };
    let context = AeronContext::new()?;
    context.set_dir(&CString::new(directory.as_str())?)?;
    context.set_pre_touch_mapped_memory(true)?;
    let client = Aeron::new(&context)?;
    client.start()?;

    let (mine, theirs) = end.role.orient(1, 3);
    let channel = |address, stream| {
        CString::new(match end.options {
            Media::Ipc => "aeron:ipc".into(),
            Media::Unicast => format!("aeron:udp?endpoint={address}:40123"),
            Media::Multicast => {
                format!(
                    "aeron:udp?endpoint=239.255.78.{stream}:4012{stream}|interface={}",
                    end.local
                )
            }
        })
    };
    let publication =
        client.async_add_exclusive_publication(&channel(end.remote, theirs)?, theirs)?;
    let publication = drive(driver.as_ref(), || Ok(publication.poll()?))?;
    let subscription = client.async_add_subscription(
        &channel(end.local, mine)?,
        mine,
        Handlers::NONE,
        Handlers::NONE,
    )?;
    let subscription = drive(driver.as_ref(), || Ok(subscription.poll()?))?;
    Ok(AeronLink { publication, subscription, _client: client, driver, directory, ipc, work: 0 })
}

/// Runs the driver until `ready` yields something.
fn drive<T>(driver: Option<&Driver>, ready: impl Fn() -> Result<Option<T>>) -> Result<T> {
    let began = Instant::now();
    loop {
        driver.map(work).transpose()?;
        if let Some(value) = ready()? {
            return Ok(value);
        }
        ensure!(began.elapsed() < Duration::from_secs(10), "the media driver does not answer");
        std::thread::sleep(Duration::from_millis(1));
    }
}

impl AeronLink {
    #[inline]
    fn duty_cycle(&mut self, done: usize) -> Result<()> {
        let Some(driver) = &self.driver else { return Ok(()) };
        self.work += done;
        if self.ipc && self.work < IPC_WORK_PER_DUTY_CYCLE {
            return Ok(());
        }
        self.work = 0;
        work(driver)
    }
}

impl Link for AeronLink {
    fn address(&self) -> String {
        self.directory.clone()
    }

    /// Sixteen full datagrams, which is what one duty cycle sends.
    fn burst(&self) -> usize {
        16 * 7
    }

    fn send(&mut self, messages: &[Message]) -> Result<usize> {
        let offered = messages.iter().take_while(|m| self.publication.offer(*m).is_ok()).count();
        self.duty_cycle(0)?;
        Ok(offered)
    }

    fn receive(&mut self, limit: usize, mut each: impl FnMut(&[u8])) -> Result<()> {
        let taken = self.subscription.poll_fn(|message, _| each(message), limit)?;
        if taken == 0 || self.ipc {
            self.duty_cycle(1 + taken as usize)?;
        }
        Ok(())
    }

    fn idle(&mut self) -> Result<()> {
        self.duty_cycle(1)
    }
}

fn main() -> Result<()> {
    gak_probe::serve(open)
}
