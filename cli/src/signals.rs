//! SIGINT and SIGTERM, as a request to finish cleanly.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{process, thread};

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};

/// How long a command has to finish. One that is stuck on a full pipe must still end.
const GRACE: Duration = Duration::from_secs(10);

/// Calls `stop` at the first signal. A second one, or the end of the grace, ends the process.
pub(crate) fn on_stop(stop: impl FnOnce() + Send + 'static) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listen = |kind| runtime.block_on(async { signal(kind) }).context("cannot catch signals");
    let mut interrupts = listen(SignalKind::interrupt())?;
    let mut terminations = listen(SignalKind::terminate())?;
    let mut next = async move || {
        tokio::select! {
            _ = interrupts.recv() => SignalKind::interrupt(),
            _ = terminations.recv() => SignalKind::terminate(),
        }
    };
    thread::Builder::new().name("gak-signals".into()).spawn(move || {
        let first = runtime.block_on(next());
        thread::spawn(stop);
        let _ = runtime.block_on(async { tokio::time::timeout(GRACE, next()).await });
        process::exit(128 + first.as_raw_value());
    })?;
    Ok(())
}

/// A flag that the first signal sets.
pub(crate) fn stop_flag() -> anyhow::Result<&'static AtomicBool> {
    static STOP: AtomicBool = AtomicBool::new(false);
    on_stop(|| STOP.store(true, Ordering::Relaxed))?;
    Ok(&STOP)
}
