//! Callers: checking who they are, and serving them for as long as that holds.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::PeerEnd;
use super::hub::Hub;
use crate::keys::digest;
use crate::session::{Bucket, pump};
use crate::transport::{Arrival, Connection, Failure, HANDSHAKE_TIMEOUT, Listener};
use crate::wire::{Frame, Hello};
use crate::{Identity, Keys, Roster};

/// Callers that may be between their first packet and their welcome.
const MAX_HANDSHAKES: usize = 512;
const ROSTER_PERIOD: Duration = Duration::from_millis(500);
/// How often a connected caller's certificate is checked for having expired.
const EXPIRY_PERIOD: Duration = Duration::from_secs(10);

pub(super) struct Door {
    hub: Arc<Mutex<Hub>>,
    keys: Keys,
    /// Locked before the hub, where both are.
    roster: Mutex<Roster>,
    /// The roster file's time and size at the last reading.
    stamp: Mutex<Option<(SystemTime, u64)>>,
    verifier: Arc<dyn ClientCertVerifier>,
    warnings: Mutex<Bucket>,
}

impl Door {
    pub(super) fn new(
        hub: Arc<Mutex<Hub>>,
        keys: Keys,
        roster: Roster,
        verifier: Arc<dyn ClientCertVerifier>,
    ) -> Self {
        let warnings = Bucket::new(1, Duration::from_secs(20), Instant::now()).into();
        Self { hub, keys, roster: roster.into(), stamp: Mutex::default(), verifier, warnings }
    }

    pub(super) async fn listen(self: Arc<Self>, listener: Listener) {
        let places = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        loop {
            let arrival = listener.accept(|| places.available_permits() < MAX_HANDSHAKES / 2).await;
            match places.clone().try_acquire_owned() {
                Ok(place) => _ = tokio::spawn(self.clone().serve(arrival, place)),
                Err(_) => self.refuse(arrival.remote(), "too many handshakes are under way"),
            }
        }
    }

    pub(super) async fn watch_roster(self: Arc<Self>) {
        loop {
            sleep(ROSTER_PERIOD).await;
            self.reload_if_changed();
        }
    }

    /// A roster that cannot be read leaves the last one in force.
    fn reload_if_changed(&self) {
        let mut current = self.roster.lock();
        let file = std::fs::metadata(self.keys.roster_path()).ok();
        let stamp = file.and_then(|file| Some((file.modified().ok()?, file.len())));
        if std::mem::replace(&mut *self.stamp.lock(), stamp) == stamp {
            return;
        }
        match self.keys.roster() {
            Ok(roster) => {
                self.hub.lock().apply_roster(&roster, Instant::now());
                *current = roster;
            }
            Err(error) => tracing::error!("keeping the identities as they were: {error}"),
        }
    }

    async fn serve(self: Arc<Self>, arrival: Arrival, place: OwnedSemaphorePermit) {
        let address = arrival.remote();
        let (mut connection, certificate) = match timeout(HANDSHAKE_TIMEOUT, arrival.secure()).await
        {
            Ok(Ok(secured)) => secured,
            Ok(Err(Failure::Refused(reason))) => return self.refuse(address, &reason),
            _ => return,
        };
        let fingerprint = digest(&certificate);
        let admitted = match timeout(HANDSHAKE_TIMEOUT, self.greet(&mut connection, &fingerprint))
            .await
        {
            Ok(Ok(hello)) => {
                // The roster stays locked, so that a revocation cannot slip in between.
                let roster = self.roster.lock();
                let admit = |identity: &Identity| {
                    let caller = (&connection).into();
                    let admitted = self.hub.lock().admit(identity, &hello, caller, Instant::now());
                    admitted.map(|admitted| (identity.name.clone(), admitted))
                };
                roster.admit(&fingerprint).map_err(for_good).and_then(admit)
            }
            Ok(Err(Failure::Refused(reason))) => Err(for_good(reason)),
            _ => return,
        };
        let (name, (welcome, attachment)) = match admitted {
            Ok(admitted) => admitted,
            Err(refusal) => return self.turn_away(connection, &refusal).await,
        };
        drop(place);
        tracing::info!(name, %address, transport = %connection.transport, "attached");

        let end = PeerEnd { hub: &self.hub, id: welcome.session };
        let session = async {
            match connection.writer.send(&Frame::Welcome(welcome)).await {
                Ok(()) => pump(&mut connection, &attachment, &end).await,
                Err(failure) => failure,
            }
        };
        let failure = tokio::select! {
            failure = session => failure,
            () = self.expiry(&certificate) => Failure::Refused("the client's certificate has expired".into()),
        };
        let revoked = self.roster.lock().admit(&fingerprint).err();
        match revoked.map_or(failure, Failure::Refused) {
            Failure::Broken(reason) => {
                tracing::info!(name, %address, reason, "detached");
                self.hub.lock().detach(end.id, &attachment, Instant::now());
            }
            Failure::Refused(reason) => {
                self.hub.lock().end(end.id, Instant::now());
                self.turn_away(connection, &for_good(reason)).await;
            }
        }
    }

    async fn greet(
        &self,
        connection: &mut Connection,
        fingerprint: &str,
    ) -> Result<Hello, Failure> {
        // It may have been issued or revoked a moment ago.
        self.reload_if_changed();
        self.roster.lock().admit(fingerprint).map_err(Failure::Refused)?;
        match connection.reader.next().await? {
            Frame::Hello(hello) => Ok(hello),
            _ => Err(Failure::Refused("the first frame was not a greeting".into())),
        }
    }

    async fn expiry(&self, certificate: &CertificateDer<'_>) {
        loop {
            sleep(EXPIRY_PERIOD).await;
            if self.verifier.verify_client_cert(certificate, &[], UnixTime::now()).is_err() {
                return;
            }
        }
    }

    async fn turn_away(&self, connection: Connection, refusal: &Frame) {
        if let Frame::Refused { reason, .. } = refusal {
            self.refuse(connection.remote, reason);
        }
        connection.close_with(refusal).await;
    }

    fn refuse(&self, address: std::net::SocketAddr, reason: &str) {
        self.hub.lock().refusals += 1;
        if self.warnings.lock().try_spend(Instant::now()).is_none() {
            tracing::warn!(%address, "refused a caller: {reason}");
        }
    }
}

fn for_good(reason: String) -> Frame {
    Frame::Refused { reason, for_good: true }
}
