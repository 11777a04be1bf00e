//! Reads a file from start to end, in bounded memory.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufReader, Read};
use std::ops::ControlFlow;
use std::time::Duration;

use gak::NodeId;
use mcap::McapError;
use mcap::records::{Channel, Record, op};
use mcap::sans_io::{LinearReadEvent, LinearReader, LinearReaderOptions};

use super::format::{self, Topic};
use super::{Entry, Error};

/// Several times the largest update.
const MAX_RECORD_BYTES: usize = 128 << 20;

/// What a recording holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The name of the cluster that was recorded.
    pub cluster: String,
    /// How many updates.
    pub updates: u64,
    /// The bytes of their payloads.
    pub payload_bytes: u64,
    /// The hosts that published or subscribed.
    pub hosts: BTreeSet<NodeId>,
    /// From the first entry to the last.
    pub duration: Duration,
    /// Whether the file stops short of its end, as after a crash.
    pub cut_off: bool,
}

/// Reads a whole recording, which also verifies its checksum.
pub fn summarise(input: impl Read) -> Result<Summary, Error> {
    read(input, |_, _| Ok(ControlFlow::Continue(())))
}

/// Hands each entry to `each`, with its time since the first. Times never go back.
pub(super) fn read(
    input: impl Read,
    mut each: impl FnMut(Duration, Entry<'_>) -> Result<ControlFlow<()>, Error>,
) -> Result<Summary, Error> {
    let mut input = BufReader::with_capacity(1 << 16, input);
    let mut mcap = LinearReader::new_with_options(
        LinearReaderOptions::default()
            .with_emit_chunks(true)
            .with_validate_data_section_crc(true)
            .with_record_length_limit(MAX_RECORD_BYTES),
    );
    let mut state = State::default();
    while let Some(event) = mcap.next_event() {
        match event {
            Ok(LinearReadEvent::ReadRequest(wanted)) => {
                let len = input.read(mcap.insert(wanted.min(1 << 16)))?;
                mcap.notify_read(len);
                state.offset += len as u64;
            }
            Ok(LinearReadEvent::Record { opcode, data }) => {
                if let Some(entry) = state.record(opcode, data)?
                    && each(state.summary.duration, entry)?.is_break()
                {
                    break;
                }
            }
            Err(McapError::UnexpectedEof) => {
                state.summary.cut_off = true;
                break;
            }
            Err(McapError::BadMagic) if state.topics.is_empty() => {
                return Err(Error::Foreign("it does not start as an MCAP file does".into()));
            }
            Err(problem) => return Err(state.damaged(problem)),
        }
    }
    if state.topics.is_empty() {
        let problem = format!("its {} bytes hold no topic {}", state.offset, Topic::Updates.name());
        return Err(Error::Foreign(problem));
    }
    Ok(state.summary)
}

#[derive(Default)]
struct State {
    summary: Summary,
    offset: u64,
    topics: BTreeMap<u16, Topic>,
    origin_ns: Option<u64>,
}

impl State {
    fn damaged(&self, problem: impl ToString) -> Error {
        Error::Damaged { offset: self.offset, problem: problem.to_string() }
    }

    fn record<'a>(&mut self, opcode: u8, data: &'a [u8]) -> Result<Option<Entry<'a>>, Error> {
        if opcode == op::CHUNK {
            return Err(Error::Foreign("another tool wrote it, or rewrote it, in chunks".into()));
        } else if ![op::CHANNEL, op::MESSAGE].contains(&opcode) {
            return Ok(None);
        }
        match mcap::parse_record(opcode, data).map_err(|problem| self.damaged(problem))? {
            Record::Channel(channel) => self.channel(channel).map(|()| None),
            Record::Message { header, data: body } => {
                let Some(&topic) = self.topics.get(&header.channel_id) else { return Ok(None) };
                let entry = format::decode(topic, &data[data.len() - body.len()..])
                    .ok_or_else(|| self.damaged("a message does not fit its schema"))?;
                self.count(header.log_time, &entry);
                Ok(Some(entry))
            }
            _ => Ok(None),
        }
    }

    fn channel(&mut self, mut channel: Channel) -> Result<(), Error> {
        let Some(topic) = Topic::ALL.into_iter().find(|topic| topic.name() == channel.topic) else {
            return Ok(());
        };
        let version = channel.metadata.remove(format::VERSION_KEY).unwrap_or_default();
        if version != format::VERSION {
            let known = format::VERSION;
            return Err(Error::Foreign(format!("its version is {version:?}, not {known}")));
        }
        self.summary.cluster = channel.metadata.remove("cluster").unwrap_or_default();
        self.topics.insert(channel.id, topic);
        Ok(())
    }

    fn count(&mut self, time_ns: u64, entry: &Entry<'_>) {
        let summary = &mut self.summary;
        let since_ns = time_ns.saturating_sub(*self.origin_ns.get_or_insert(time_ns));
        summary.duration = summary.duration.max(Duration::from_nanos(since_ns));
        let (Entry::Update { host, .. } | Entry::Interest { host, .. }) = entry;
        summary.hosts.insert(*host);
        if let Entry::Update { payload, .. } = entry {
            summary.updates += 1;
            summary.payload_bytes += payload.len() as u64;
        }
    }
}
