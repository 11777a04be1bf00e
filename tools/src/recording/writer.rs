//! Appends entries to a file.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};

use mcap::records::MessageHeader;
use mcap::write::NoSeek;
use mcap::{McapError, WriteOptions};

use super::Entry;
use super::format::{self, Topic};

pub(super) struct Writer<W: Write> {
    mcap: mcap::Writer<NoSeek<BufWriter<W>>>,
    /// By [`Topic`].
    channels: [u16; 2],
    sequence: u32,
    scratch: Vec<u8>,
}

impl<W: Write> Writer<W> {
    pub(super) fn new(out: W, cluster: &str) -> io::Result<Self> {
        // Chunks would add an index, but a cut would then cost the whole of the last one.
        let mut mcap = WriteOptions::new()
            .library(concat!("gak ", env!("CARGO_PKG_VERSION")))
            .use_chunks(false)
            .disable_seeking(true)
            .create(NoSeek::new(BufWriter::with_capacity(1 << 20, out)))
            .map_err(cause)?;
        let metadata = BTreeMap::from([
            (format::VERSION_KEY.into(), format::VERSION.into()),
            ("cluster".into(), cluster.into()),
        ]);
        let mut channels = [0; 2];
        for topic in Topic::ALL {
            let (name, text) = topic.schema();
            channels[topic as usize] = mcap
                .add_schema(name, format::SCHEMA_ENCODING, text.as_bytes())
                .and_then(|id| mcap.add_channel(id, topic.name(), format::ENCODING, &metadata))
                .map_err(cause)?;
        }
        let mut writer = Self { mcap, channels, sequence: 0, scratch: Vec::new() };
        writer.flush()?;
        Ok(writer)
    }

    /// `time_ns` counts from the Unix epoch.
    pub(super) fn write(&mut self, time_ns: u64, entry: &Entry<'_>) -> io::Result<()> {
        self.scratch.clear();
        let topic = format::encode(entry, &mut self.scratch);
        self.sequence = self.sequence.wrapping_add(1);
        let header = MessageHeader {
            channel_id: self.channels[topic as usize],
            sequence: self.sequence,
            log_time: time_ns,
            publish_time: time_ns,
        };
        self.mcap.write_to_known_channel(&header, &self.scratch).map_err(cause)
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.mcap.flush().map_err(cause)
    }

    /// Writes the checksum and the footer, which mark the file as whole.
    pub(super) fn finish(mut self) -> io::Result<()> {
        self.mcap.finish().map_err(cause)?;
        self.mcap.into_inner().flush()
    }
}

/// The library's own text for a failed write leaves out why it failed.
fn cause(error: McapError) -> io::Error {
    match error {
        McapError::Io(cause) => cause,
        other => io::Error::other(other),
    }
}
