//! An authenticated, ordered stream of bytes: one QUIC stream, or TLS over TCP.

mod dial;
mod listen;

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use rustls::AlertDescription;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

pub(crate) use dial::Dialer;
pub(crate) use listen::{Arrival, Listener};

use crate::wire::{self, Frame, WireError};

/// How long a handshake may take, through to the agent's welcome.
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// How to reach an agent. It listens for both on one port number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// QUIC, or TCP where UDP does not get through.
    #[default]
    Auto,
    /// QUIC only.
    Quic,
    /// TLS over TCP only.
    Tcp,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Quic => "quic",
            Self::Tcp => "tcp",
        })
    }
}

impl FromStr for Transport {
    type Err = crate::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let known = [Self::Auto, Self::Quic, Self::Tcp];
        known.into_iter().find(|t| t.to_string().eq_ignore_ascii_case(text)).ok_or_else(|| {
            crate::Error::Invalid(format!("no transport {text:?}; there are auto, quic and tcp"))
        })
    }
}

/// Why a connection failed or ended.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// One side does not accept the other. Trying again will not help.
    #[error("{0}")]
    Refused(String),
    /// Anything that may pass.
    #[error("{0}")]
    Broken(String),
}

impl Failure {
    pub(crate) fn broken(reason: impl ToString) -> Self {
        Self::Broken(reason.to_string())
    }

    pub(crate) fn replaced() -> Self {
        Self::broken("the session has ended, or moved to another connection")
    }
}

/// Which end of a connection this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Side {
    Client,
    Agent,
}

impl Side {
    /// Words a TLS alert that was `raised_here`, or by the peer, if it is about a certificate.
    fn explain(self, alert: AlertDescription, raised_here: bool, detail: &str) -> Failure {
        let of_agent = raised_here == (self == Self::Client);
        let whose = if of_agent { "the agent's" } else { "the client's" };
        Failure::Refused(match alert {
            AlertDescription::CertificateRequired => "the client presented no certificate".into(),
            AlertDescription::CertificateExpired => {
                format!("{whose} certificate has expired, or is not yet valid")
            }
            AlertDescription::UnknownCA => format!(
                "{whose} certificate is from a foreign authority; both sides need keys from \
                 the same `gak agent keys`"
            ),
            AlertDescription::BadCertificate
            | AlertDescription::CertificateUnknown
            | AlertDescription::UnsupportedCertificate
            | AlertDescription::DecryptError => {
                format!("{whose} certificate is not acceptable: {detail}")
            }
            AlertDescription::NoApplicationProtocol => "the other side is not gak".into(),
            _ => return Failure::broken(detail),
        })
    }

    fn quic_failure(self, error: &quinn::ConnectionError) -> Failure {
        let (code, raised_here, detail) = match error {
            quinn::ConnectionError::TransportError(error) => {
                (error.code, true, error.reason.clone())
            }
            quinn::ConnectionError::ConnectionClosed(close) => {
                (close.error_code, false, close.to_string())
            }
            quinn::ConnectionError::ApplicationClosed(_) => return closed(),
            other => return Failure::broken(other),
        };
        // RFC 9001, section 4.8: a TLS alert is the error code 0x100 plus its number.
        match u64::from(code).checked_sub(0x100).and_then(|alert| u8::try_from(alert).ok()) {
            Some(alert) => self.explain(alert.into(), raised_here, &detail),
            None => Failure::broken(error),
        }
    }

    fn io_failure(self, error: &io::Error) -> Failure {
        let Some(cause) = error.get_ref() else { return Failure::broken(error) };
        if let Some(quinn::ReadError::ConnectionLost(lost)) = cause.downcast_ref() {
            return self.quic_failure(lost);
        }
        if let Some(quinn::WriteError::ConnectionLost(lost)) = cause.downcast_ref() {
            return self.quic_failure(lost);
        }
        let (alert, raised_here) = match cause.downcast_ref() {
            Some(rustls::Error::AlertReceived(alert)) => (*alert, false),
            Some(rustls::Error::InvalidCertificate(fault)) => (fault.clone().into(), true),
            Some(rustls::Error::NoCertificatesPresented) => {
                (AlertDescription::CertificateRequired, true)
            }
            _ if error.kind() == io::ErrorKind::UnexpectedEof => return closed(),
            _ => return Failure::broken(error),
        };
        self.explain(alert, raised_here, &error.to_string())
    }
}

fn closed() -> Failure {
    Failure::broken("the other side closed the connection")
}

/// A connection whose TLS handshake is done.
pub(crate) struct Connection {
    pub(crate) reader: Reader,
    pub(crate) writer: Writer,
    pub(crate) transport: Transport,
    pub(crate) remote: SocketAddr,
    pub(crate) round_trip: Duration,
}

impl Connection {
    fn new(
        side: Side,
        (read, write): (
            impl AsyncRead + Send + Unpin + 'static,
            impl AsyncWrite + Send + Unpin + 'static,
        ),
        transport: Transport,
        remote: SocketAddr,
        round_trip: Duration,
    ) -> Self {
        let reader = Reader { side, stream: Box::new(read), buffer: BytesMut::new() };
        let writer = Writer { side, stream: Box::new(write) };
        Self { reader, writer, transport, remote, round_trip }
    }

    /// Sends a last frame, and waits a moment for the peer to hang up, so that it gets through.
    pub(crate) async fn close_with(mut self, last: &Frame) {
        let farewell = async {
            self.writer.send(last).await?;
            let _ = self.writer.stream.shutdown().await;
            let _ = tokio::io::copy(&mut self.reader.stream, &mut tokio::io::sink()).await;
            Ok::<_, Failure>(())
        };
        let _ = tokio::time::timeout(Duration::from_secs(1) + 2 * self.round_trip, farewell).await;
    }
}

pub(crate) struct Reader {
    side: Side,
    stream: Box<dyn AsyncRead + Send + Unpin>,
    buffer: BytesMut,
}

impl Reader {
    /// The next frame and its size in bytes, if all of it has been read.
    pub(crate) fn buffered(&mut self) -> Result<Option<(Frame, usize)>, Failure> {
        wire::take(&mut self.buffer).map_err(|error| match error {
            WireError::Version(_) => Failure::Refused(error.to_string()),
            _ => Failure::broken(error),
        })
    }

    /// Reads some more bytes.
    pub(crate) async fn fill(&mut self) -> Result<(), Failure> {
        const CHUNK_BYTES: usize = 32 << 10;
        if self.buffer.is_empty() && self.buffer.try_reclaim(4 * CHUNK_BYTES) {
            // Give back what one large frame made it grow to.
            self.buffer = BytesMut::new();
        }
        self.buffer.reserve(CHUNK_BYTES);
        match self.stream.read_buf(&mut self.buffer).await {
            Ok(0) => Err(closed()),
            Ok(_) => Ok(()),
            Err(error) => Err(self.side.io_failure(&error)),
        }
    }

    pub(crate) async fn next(&mut self) -> Result<Frame, Failure> {
        loop {
            match self.buffered()? {
                Some((frame, _)) => return Ok(frame),
                None => self.fill().await?,
            }
        }
    }
}

pub(crate) struct Writer {
    side: Side,
    stream: Box<dyn AsyncWrite + Send + Unpin>,
}

impl Writer {
    pub(crate) async fn write(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        let written = async {
            self.stream.write_all(bytes).await?;
            self.stream.flush().await
        };
        written.await.map_err(|error| self.side.io_failure(&error))
    }

    pub(crate) async fn send(&mut self, frame: &Frame) -> Result<(), Failure> {
        let mut bytes = Vec::new();
        frame.encode(&mut bytes);
        self.write(&bytes).await
    }
}

fn quic_settings(side: Side) -> Arc<quinn::TransportConfig> {
    let mut config = quinn::TransportConfig::default();
    config
        .max_concurrent_bidi_streams(u8::from(side == Side::Agent).into())
        .max_concurrent_uni_streams(0_u8.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window((4_u32 << 20).into())
        .initial_rtt(Duration::from_millis(100))
        // These links lose packets without being full, which a loss-based controller takes for
        // congestion, and their jitter reorders packets, which a tight threshold takes for loss.
        .congestion_controller_factory(Arc::new(quinn::congestion::BbrConfig::default()))
        .packet_threshold(16)
        .time_threshold(1.25);
    Arc::new(config)
}
