//! An agent as the client of another: a relay's way home, or the calling end of a link.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::sleep;

use super::PeerEnd;
use super::hub::{Hub, UPSTREAM, random};
use crate::View;
use crate::session::{call, pump};
use crate::transport::{Dialer, Failure};
use crate::wire::{Frame, Hello};

/// A refusal may be lifted, by an edit to the roster upstream, so it is tried again.
const AFTER_REFUSAL: Duration = Duration::from_secs(5);
/// Long enough for the cluster's thread to have looked for another linking agent.
const STANDBY_PERIOD: Duration = Duration::from_millis(200);

pub(super) async fn run(hub: Arc<Mutex<Hub>>, dialer: Dialer, view: View, listen: SocketAddr) {
    let upstream = &dialer.address;
    let (link, seat) = (hub.lock().cluster.is_some(), Some(seat(listen)));
    let last_warning = Mutex::new(String::new());
    let warn = |reason: &str| {
        if std::mem::replace(&mut *last_warning.lock(), reason.to_owned()) != reason {
            tracing::warn!(upstream, "not attached: {reason}");
        }
    };
    let expect = || hub.lock().expect_upstream(upstream, &view, Instant::now());
    let mut token = None;
    loop {
        if expect() {
            token = None;
        }
        let standby = hub.lock().check_may_link();
        if let Err(reason) = standby {
            warn(&reason);
            sleep(STANDBY_PERIOD).await;
            continue;
        }
        let (mut connection, welcome) =
            match call(&dialer, Hello { resume: token, link, seat }, warn).await {
                Ok(called) => called,
                Err(refusal) => {
                    warn(&refusal.to_string());
                    sleep(AFTER_REFUSAL).await;
                    continue;
                }
            };
        // This side's session may have expired during the call, and then both start anew.
        let has_expired = expect() && token == Some(welcome.session);
        let is_resumed = token.replace(welcome.session) == Some(welcome.session);
        let attached = match has_expired {
            true => Err(Failure::replaced()),
            false => hub.lock().attach_upstream(
                &welcome,
                is_resumed,
                (&connection).into(),
                Instant::now(),
            ),
        };
        let failure = match attached {
            Ok(attachment) => {
                tracing::info!(upstream, transport = %connection.transport, "attached");
                last_warning.lock().clear();
                let failure =
                    pump(&mut connection, &attachment, &PeerEnd { hub: &hub, id: UPSTREAM }).await;
                hub.lock().detach(UPSTREAM, &attachment, Instant::now());
                failure
            }
            Err(failure) => failure,
        };
        if hub.lock().is_stopping {
            return;
        }
        warn(&failure.to_string());
        // With no agent above, this side has given the session up: for a loop, or to stand by.
        if !hub.lock().has_upstream() || has_expired {
            token = None;
            connection.close_with(&Frame::Bye).await;
            // Two agents that found the same loop must not try again together.
            sleep(Duration::from_millis(500 + random() % 2000)).await;
        }
    }
}

/// Names this machine and port, which only one running agent can have.
fn seat(listen: SocketAddr) -> u64 {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let machine = ["/etc/machine-id", "/proc/sys/kernel/hostname"].map(read).concat();
    gak::Tag::named(&format!("{machine}{listen}")).0
}
