//! Reads a host's `/stats.json`.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use gak_node::Stats;
use serde::Deserialize;

const VERSION: u32 = 1;
const TIMEOUT: Duration = Duration::from_secs(2);
/// Ten times what a host with the most channels and peers sends.
const MAX_REPLY_BYTES: usize = 16 << 20;

pub(super) fn fetch(address: SocketAddr) -> io::Result<Stats> {
    let deadline = Instant::now() + TIMEOUT;
    let mut stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
    stream.write_all(format!("GET /stats.json HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes())?;
    let (mut reply, mut chunk) = (Vec::new(), [0; 16 << 10]);
    while reply.len() <= MAX_REPLY_BYTES {
        let left = deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut)?;
        stream.set_read_timeout(Some(left))?;
        match stream.read(&mut chunk) {
            Ok(0) => return parse(&reply),
            Ok(len) => reply.extend_from_slice(&chunk[..len]),
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => {
                return Err(ErrorKind::TimedOut.into());
            }
            Err(cause) => return Err(cause),
        }
    }
    Err(io::Error::other(format!("the reply is longer than {MAX_REPLY_BYTES} bytes")))
}

pub(super) fn parse(reply: &[u8]) -> io::Result<Stats> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }

    let head_len = reply.windows(4).position(|end| end == b"\r\n\r\n");
    let body = head_len.filter(|_| reply.get(8..13) == Some(b" 200 ")).map(|len| &reply[len + 4..]);
    let body =
        body.ok_or_else(|| io::Error::other("that is not the metrics port of a gak node"))?;
    match serde_json::from_slice::<Versioned>(body)?.version {
        VERSION => Ok(serde_json::from_slice(body)?),
        other => Err(io::Error::other(format!("its format has version {other}, not {VERSION}"))),
    }
}
