//! Accepting QUIC and TCP on one port number.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::crypto::rustls::QuicServerConfig;
use rustls::pki_types::CertificateDer;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::{Connection, Failure, Side, Transport, quic_settings};
use crate::Error;
use crate::keys::Credentials;

pub(crate) struct Listener {
    pub(crate) address: SocketAddr,
    quic: quinn::Endpoint,
    tcp: TcpListener,
    tls: TlsAcceptor,
}

/// Somebody who has yet to prove who they are.
pub(crate) enum Arrival {
    Quic(Box<quinn::Incoming>),
    Tcp(TcpStream, SocketAddr, TlsAcceptor),
}

impl Listener {
    /// Must be called inside a runtime.
    pub(crate) fn bind(address: SocketAddr, credentials: &Credentials) -> Result<Self, Error> {
        let tls = credentials.server()?;
        let bind = || {
            let (udp, tcp) = bind_pair(address)?;
            let crypto = QuicServerConfig::try_from(tls.clone()).map_err(io::Error::other)?;
            let mut server = quinn::ServerConfig::with_crypto(Arc::new(crypto));
            server.transport_config(quic_settings(Side::Agent));
            let mut endpoint = quinn::EndpointConfig::new(Arc::new(credentials.reset_key()));
            // The default generator would disown the connections of this agent's previous run,
            // and so never reset them.
            endpoint.cid_generator(|| Box::new(quinn_proto::RandomConnectionIdGenerator::new(8)));
            endpoint.min_reset_interval(Duration::from_micros(200));
            let runtime = Arc::new(quinn::TokioRuntime);
            tcp.set_nonblocking(true)?;
            Ok(Self {
                address: udp.local_addr()?,
                quic: quinn::Endpoint::new(endpoint, Some(server), udp, runtime)?,
                tcp: TcpListener::from_std(tcp)?,
                tls: tls.into(),
            })
        };
        bind().map_err(|error: io::Error| Error::Listen { address, reason: error.to_string() })
    }

    /// While `crowded`, QUIC clients first prove their address, so that forged ones hold no place.
    pub(crate) async fn accept(&self, crowded: impl Fn() -> bool) -> Arrival {
        loop {
            tokio::select! {
                Some(incoming) = self.quic.accept() => {
                    if incoming.remote_address_validated() || !crowded() {
                        return Arrival::Quic(Box::new(incoming));
                    }
                    let _ = incoming.retry();
                }
                accepted = self.tcp.accept() => match accepted {
                    Ok((stream, remote)) => return Arrival::Tcp(stream, remote, self.tls.clone()),
                    // Out of file descriptors, most likely: let some close.
                    Err(_) => sleep(Duration::from_millis(50)).await,
                }
            }
        }
    }
}

/// With port 0 the system picks a free UDP port, whose TCP twin may be taken.
fn bind_pair(address: SocketAddr) -> io::Result<(UdpSocket, std::net::TcpListener)> {
    let mut tries_left = if address.port() == 0 { 32 } else { 0 };
    loop {
        let udp = UdpSocket::bind(address)?;
        match std::net::TcpListener::bind(udp.local_addr()?) {
            Ok(tcp) => return Ok((udp, tcp)),
            Err(_) if tries_left > 0 => tries_left -= 1,
            Err(error) => return Err(error),
        }
    }
}

impl Arrival {
    pub(crate) fn remote(&self) -> SocketAddr {
        match self {
            Self::Quic(incoming) => incoming.remote_address(),
            Self::Tcp(_, remote, _) => *remote,
        }
    }

    /// Runs the TLS handshake, and returns the certificate that the client proved to hold.
    pub(crate) async fn secure(self) -> Result<(Connection, CertificateDer<'static>), Failure> {
        let (side, remote) = (Side::Agent, self.remote());
        let (connection, chain) = match self {
            Self::Quic(incoming) => {
                let failure = |error| side.quic_failure(&error);
                let quic = (*incoming).await.map_err(failure)?;
                let chain = quic.peer_identity().and_then(|chain| chain.downcast::<Vec<_>>().ok());
                let (write, read) = quic.accept_bi().await.map_err(failure)?;
                let connection =
                    Connection::new(side, (read, write), Transport::Quic, remote, quic.rtt());
                (connection, chain.map(|chain| *chain))
            }
            Self::Tcp(stream, _, tls) => {
                stream.set_nodelay(true).map_err(Failure::broken)?;
                let started = Instant::now();
                let stream = match tls.accept(stream).into_fallible().await {
                    Ok(stream) => stream,
                    Err((error, mut stream)) => {
                        // Closing with bytes unread sends a reset, which can overtake the alert.
                        let mut sink = tokio::io::sink();
                        let drain = tokio::io::copy(&mut stream, &mut sink);
                        let _ = timeout(Duration::from_secs(1), drain).await;
                        return Err(side.io_failure(&error));
                    }
                };
                let chain = stream.get_ref().1.peer_certificates().map(<[_]>::to_vec);
                let halves = tokio::io::split(stream);
                (Connection::new(side, halves, Transport::Tcp, remote, started.elapsed()), chain)
            }
        };
        let certificate = chain.into_iter().flatten().next();
        Ok((connection, certificate.ok_or(Failure::broken("no certificate"))?))
    }
}
