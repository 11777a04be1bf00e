//! Reaching an agent: QUIC first, TCP if that does not get through.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::crypto::rustls::QuicClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{sleep_until, timeout};

use super::{Connection, Failure, HANDSHAKE_TIMEOUT, Side, Transport, quic_settings};
use crate::Error;

/// Attempts overlap from this interval up, so that one starts soon after an outage ends, instead of
/// waiting out an earlier attempt's growing back-off.
const ATTEMPT_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Dialer {
    pub(crate) address: String,
    name: ServerName<'static>,
    transport: Transport,
    tls: Arc<rustls::ClientConfig>,
}

impl Dialer {
    pub(crate) fn new(
        address: &str,
        transport: Transport,
        tls: Arc<rustls::ClientConfig>,
    ) -> Result<Self, Error> {
        let name = address
            .rsplit_once(':')
            .filter(|(_, port)| port.parse::<u16>().is_ok_and(|port| port != 0))
            .and_then(|(host, _)| ServerName::try_from(host.trim_matches(['[', ']'])).ok())
            .ok_or_else(|| {
                Error::Invalid(format!("{address:?} is not an agent's address; write HOST:PORT"))
            })?;
        Ok(Self { address: address.to_owned(), name: name.to_owned(), transport, tls })
    }

    /// Tries until there is a connection or a refusal. `failed` hears of every other failure.
    pub(crate) async fn dial(&self, failed: impl Fn(&str)) -> Result<Connection, Failure> {
        let mut attempts = JoinSet::new();
        let (mut round, mut next) = (0, Instant::now());
        loop {
            tokio::select! {
                () = sleep_until(next.into()) => {
                    // Attempts that hang may mean a busy agent, so each makes the next wait longer,
                    // and at random, lest all its controllers come back in step.
                    let stretch = attempts.len() as f64 * (0.5 + fastrand::f64());
                    next = Instant::now() + ATTEMPT_INTERVAL.mul_f64(1.0 + stretch);
                    attempts.spawn(self.clone().attempt(round));
                    round += 1;
                }
                Some(Ok(outcome)) = attempts.join_next() => match outcome {
                    Err(Failure::Broken(reason)) => failed(&reason),
                    outcome => return outcome,
                }
            }
        }
    }

    async fn attempt(self, round: usize) -> Result<Connection, Failure> {
        let attempt = async {
            let found = tokio::net::lookup_host(&self.address).await.map_err(Failure::broken)?;
            let found: Vec<_> = found.collect();
            let pick = |turn: usize| {
                let index = turn.checked_rem(found.len());
                index.map(|index| found[index]).ok_or(Failure::broken("the name has no address"))
            };
            match self.transport {
                Transport::Quic => self.quic(pick(round)?).await,
                Transport::Tcp => self.tcp(pick(round)?).await,
                Transport::Auto if round.is_multiple_of(2) => self.quic(pick(round / 2)?).await,
                Transport::Auto => {
                    let tcp = self.tcp(pick(round / 2)?).await?;
                    // TCP may only have been first after an outage, so QUIC gets one more chance.
                    let patience = ATTEMPT_INTERVAL + 2 * tcp.round_trip;
                    let quic = timeout(patience, self.quic(tcp.remote)).await;
                    Ok(quic.ok().and_then(Result::ok).unwrap_or(tcp))
                }
            }
        };
        timeout(HANDSHAKE_TIMEOUT, attempt).await.map_err(|_| Failure::broken("no answer"))?
    }

    async fn quic(&self, remote: SocketAddr) -> Result<Connection, Failure> {
        // Bound to no address in particular, the connection follows this host to a new one.
        let local: IpAddr = match remote.ip() {
            IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(ip) if ip.is_loopback() => ip.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let endpoint = quinn::Endpoint::client((local, 0).into()).map_err(Failure::broken)?;
        let crypto = QuicClientConfig::try_from(self.tls.clone()).map_err(Failure::broken)?;
        let mut config = quinn::ClientConfig::new(Arc::new(crypto));
        config.transport_config(quic_settings(Side::Client));
        let connecting = endpoint.connect_with(config, remote, &self.name.to_str());
        let failure = |error| Side::Client.quic_failure(&error);
        let connection = connecting.map_err(Failure::broken)?.await.map_err(failure)?;
        let (write, read) = connection.open_bi().await.map_err(failure)?;
        Ok(Connection::new(Side::Client, (read, write), Transport::Quic, remote, connection.rtt()))
    }

    async fn tcp(&self, remote: SocketAddr) -> Result<Connection, Failure> {
        let stream = TcpStream::connect(remote).await.map_err(Failure::broken)?;
        stream.set_nodelay(true).map_err(Failure::broken)?;
        let started = Instant::now();
        let connector = tokio_rustls::TlsConnector::from(self.tls.clone());
        let stream = connector.connect(self.name.clone(), stream).await;
        let halves = tokio::io::split(stream.map_err(|error| Side::Client.io_failure(&error))?);
        Ok(Connection::new(Side::Client, halves, Transport::Tcp, remote, started.elapsed()))
    }
}
