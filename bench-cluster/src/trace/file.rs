//! Traces as CSV: `time_us,host,op,tag`.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use gak::Tag;

use super::{Event, Op, Trace};
use crate::InputError;
use crate::table::{self, Table};

const COLUMNS: [&str; 4] = ["time_us", "host", "op", "tag"];
const OPS: [(&str, Op); 3] = [("sub", Op::Sub), ("unsub", Op::Unsub), ("pub", Op::Pub)];

impl Trace {
    /// Reads a CSV file, or standard input for `-`.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, InputError> {
        table::load(path.as_ref(), Self::parse)
    }

    /// Reads the contents of a CSV file.
    pub fn parse(bytes: &[u8]) -> Result<Self, InputError> {
        let text = gak::text::decode(bytes).map_err(InputError::new)?;
        let wanted = "the columns time_us, host, op and tag";
        let (mut table, [time, host, op, tag]) = Table::open(&text, wanted, |header| {
            let [time, host, op, tag] = COLUMNS.map(|name| header.find(&[name]));
            Some([time?, host?, op?, tag?])
        })?;
        let mut builder = Self::builder();
        while table.advance()? {
            let word = table.text(op);
            let known = OPS.iter().find(|(name, _)| word.eq_ignore_ascii_case(name));
            let event = Event {
                time_us: table.integer(time)?,
                host: table.integer(host)?,
                op: known.ok_or_else(|| table.bad(op, "is not sub, unsub or pub"))?.1,
                tag: Tag(table.integer(tag)?),
            };
            builder.push(event).map_err(|error| table.error(error))?;
        }
        Ok(builder.finish())
    }

    /// Writes the trace as CSV.
    pub fn write(&self, out: impl Write) -> io::Result<()> {
        let mut out = BufWriter::with_capacity(1 << 16, out);
        writeln!(out, "{}", COLUMNS.join(","))?;
        for Event { time_us, host, op, tag } in self.events() {
            writeln!(out, "{time_us},{host},{},{}", OPS[op as usize].0, tag.0)?;
        }
        out.flush()
    }
}
