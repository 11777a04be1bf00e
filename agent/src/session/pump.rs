//! Runs a session over a connection.

use std::time::{Duration, Instant};

use tokio::time::{sleep, sleep_until, timeout};

use super::{Attachment, Session};
use crate::transport::{Connection, Dialer, Failure, Reader, Writer};
use crate::wire::{Frame, Hello, Welcome};

/// The owner of a session: a client, or an agent.
pub(crate) trait End {
    /// Lends the session, as long as this connection is the one that it is on.
    fn session<T>(&self, on: &Attachment, with: impl FnOnce(&mut Session) -> T) -> Option<T>;

    /// Acts on a frame, and passes it to [`Session::took`] unless it must come again.
    fn receive(&self, on: &Attachment, frame: &Frame, size: usize) -> Result<Step, Failure>;
}

pub(crate) enum Step {
    Taken,
    /// There is no room for the frame now. Reading stops, which holds the peer back.
    Again(Instant),
}

/// Five missed heartbeats, and time for the transport to repair a loss.
fn silence_limit(round_trip: Duration) -> Duration {
    5 * super::HEARTBEAT + 4 * round_trip
}

/// Dials until an agent answers `hello` with a welcome, or refuses for good.
pub(crate) async fn call(
    dialer: &Dialer,
    hello: Hello,
    failed: impl Fn(&str),
) -> Result<(Connection, Welcome), Failure> {
    loop {
        let mut connection = dialer.dial(&failed).await?;
        let patience = silence_limit(connection.round_trip);
        let answer = async {
            // If this fails, reading tells why.
            let _ = connection.writer.send(&Frame::Hello(hello.clone())).await;
            match connection.reader.next().await? {
                Frame::Welcome(welcome) => Ok(welcome),
                other => Err(farewell(&other).unwrap_or(Failure::broken("no welcome"))),
            }
        };
        match timeout(patience, answer).await.unwrap_or(Err(Failure::broken("no answer"))) {
            Ok(welcome) => return Ok((connection, welcome)),
            Err(Failure::Broken(reason)) => failed(&reason),
            Err(refusal) => return Err(refusal),
        }
        sleep(Duration::from_millis(500)).await;
    }
}

fn farewell(frame: &Frame) -> Option<Failure> {
    match frame {
        Frame::Refused { reason, for_good: true } => Some(Failure::Refused(reason.clone())),
        Frame::Refused { reason, for_good: false } => Some(Failure::broken(reason)),
        _ => None,
    }
}

/// Reads and writes until the connection ends, and returns why it did.
pub(crate) async fn pump(connection: &mut Connection, on: &Attachment, end: &impl End) -> Failure {
    let silence = silence_limit(connection.round_trip);
    let reading = read(&mut connection.reader, on, end, silence);
    let writing = write(&mut connection.writer, on, end);
    let Err(failure) = tokio::select! {
        biased;
        ended = reading => ended,
        ended = writing => ended,
    };
    failure
}

type Ended = Result<std::convert::Infallible, Failure>;

async fn read(reader: &mut Reader, on: &Attachment, end: &impl End, silence: Duration) -> Ended {
    loop {
        while let Some((frame, size)) = reader.buffered()? {
            farewell(&frame).map_or(Ok(()), Err)?;
            while let Step::Again(at) = end.receive(on, &frame, size)? {
                sleep_until(at.into()).await;
            }
        }
        let filled = timeout(silence, reader.fill()).await;
        filled.map_err(|_| Failure::broken(format!("silent for {silence:.1?}")))??;
    }
}

async fn write(writer: &mut Writer, on: &Attachment, end: &impl End) -> Ended {
    const KEPT_BYTES: usize = 64 << 10;
    let mut out = Vec::new();
    loop {
        let now = Instant::now();
        let turn = |s: &mut Session| Some((s.transmit(now, &mut out)?, s.view().bundling()));
        let (next, bundling) = end.session(on, turn).flatten().ok_or_else(Failure::replaced)?;
        if out.is_empty() {
            tokio::select! {
                () = on.0.notified() => {}
                () = sleep_until(next.into()) => {}
            }
        } else {
            writer.write(&out).await?;
            out.clear();
            out.shrink_to(KEPT_BYTES);
            sleep_until((now + bundling).into()).await;
        }
    }
}
