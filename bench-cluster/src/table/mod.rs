//! CSV as people save it: any encoding that marks itself, any usual separator, a title above the
//! header, blank rows, and columns in any order.

mod number;

use std::path::Path;
use std::{fmt, fs, io, io::Read};

use csv::ByteRecord;

use self::number::DecimalMark;
use crate::error::{InputError, quote};

/// The largest file that is read: some hundred million rows.
const MAX_FILE_BYTES: u64 = 4 << 30;
/// How far down the header may be.
const HEADER_LINES: usize = 50;
const SEPARATORS: [u8; 4] = *b",;\t|";

/// Reads a file, or standard input for `-`, and puts its name on any error from `parse`.
pub(crate) fn load<T>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, InputError>,
) -> Result<T, InputError> {
    let parsed = read_bounded(path).map_err(InputError::new).and_then(|bytes| parse(&bytes));
    parsed.map_err(|error| error.in_file(path))
}

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let (source, size): (Box<dyn Read>, u64) = if path == Path::new("-") {
        (Box::new(io::stdin()), 0)
    } else {
        (Box::new(fs::File::open(path)?), fs::metadata(path)?.len())
    };
    let mut bytes = Vec::new();
    if size <= MAX_FILE_BYTES {
        bytes.reserve(size as usize);
        if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 <= MAX_FILE_BYTES {
            return Ok(bytes);
        }
    }
    Err(io::Error::other(format!("larger than the limit of {} GiB", MAX_FILE_BYTES >> 30)))
}

/// The names in a header row, without case, spaces or punctuation.
pub(crate) struct Header(Vec<String>);

impl Header {
    /// The column with the earliest of `names` that is present.
    pub(crate) fn find(&self, names: &[&str]) -> Option<usize> {
        names.iter().find_map(|name| {
            let name = simplify(name);
            self.0.iter().position(|own| *own == name)
        })
    }
}

fn simplify(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The rows below a header.
pub(crate) struct Table<'a> {
    text: &'a str,
    /// Where in `text` the reader starts.
    offset: usize,
    reader: csv::Reader<&'a [u8]>,
    header: ByteRecord,
    row: ByteRecord,
    mark: DecimalMark,
}

impl<'a> Table<'a> {
    /// Finds the first row in which `recognise` sees its columns. `wanted` describes that row.
    pub(crate) fn open<C>(
        text: &'a str,
        wanted: &str,
        recognise: impl Fn(&Header) -> Option<C>,
    ) -> Result<(Self, C), InputError> {
        let mut offset = 0;
        for line in text.split_inclusive(['\n', '\r']).take(2 * HEADER_LINES) {
            for separator in SEPARATORS {
                let mut header = ByteRecord::new();
                let _ = reader(line, separator).read_byte_record(&mut header);
                let names = header.iter().map(|name| simplify(&String::from_utf8_lossy(name)));
                if let Some(columns) = recognise(&Header(names.collect())) {
                    let offset = offset + line.len();
                    let mark = DecimalMark::of(reader(&text[offset..], separator), separator);
                    let reader = reader(&text[offset..], separator);
                    let row = ByteRecord::new();
                    return Ok((Self { text, offset, reader, header, row, mark }, columns));
                }
            }
            offset += line.len();
        }
        Err(InputError::new(match text.lines().find(|line| !line.trim().is_empty()) {
            Some(first) => format!("no header with {wanted}; the file starts {}", quote(first)),
            None => format!("the file is empty; it needs a header with {wanted}"),
        }))
    }

    /// Moves to the next row that holds data, if there is one.
    pub(crate) fn advance(&mut self) -> Result<bool, InputError> {
        while self.reader.read_byte_record(&mut self.row).map_err(InputError::new)? {
            let row = self.row.as_slice().trim_ascii();
            // With more fields, it may be data: `#REF!`, or an entity called `#12`.
            let is_comment = row.starts_with(b"#") && self.row.len() == 1;
            // Files joined end to end repeat their header.
            if row.is_empty() || is_comment || row == self.header.as_slice() {
                continue;
            }
            let mut surplus = self.row.iter().skip(self.header.len());
            if self.row.len() > self.header.len() && surplus.any(|f| !f.trim_ascii().is_empty()) {
                let (found, named) = (self.row.len(), self.header.len());
                return Err(self.error(format!("{found} fields, but the header names {named}")));
            }
            return Ok(true);
        }
        Ok(false)
    }

    /// A field of this row, trimmed. Empty when the row is short.
    pub(crate) fn text(&self, column: usize) -> &str {
        // The reader cuts valid UTF-8 at ASCII bytes only.
        self.row.get(column).and_then(|field| str::from_utf8(field).ok()).unwrap_or("").trim()
    }

    pub(crate) fn integer(&self, column: usize) -> Result<u64, InputError> {
        let text = self.text(column);
        text.parse().or_else(|_| self.mark.integer(text).map_err(|fault| self.bad(column, fault)))
    }

    pub(crate) fn real(&self, column: usize) -> Result<f64, InputError> {
        self.mark.real(self.text(column)).ok_or_else(|| self.bad(column, "is not a number"))
    }

    /// An error about one field of this row. `fault` ends a sentence that starts with its value.
    pub(crate) fn bad(&self, column: usize, fault: &str) -> InputError {
        let name = String::from_utf8_lossy(self.header.get(column).unwrap_or_default());
        self.error(match self.text(column) {
            "" => format!("{} is missing", name.trim()),
            text => format!("{} {} {fault}", name.trim(), quote(text)),
        })
    }

    /// An error about this row.
    pub(crate) fn error(&self, cause: impl fmt::Display) -> InputError {
        // The reader's position is where it resumed, ahead of any line ends that it then skipped.
        let bytes = self.text.as_bytes();
        let resumed = self.offset + self.row.position().map_or(0, |at| at.byte() as usize);
        let skipped = bytes[resumed..].iter().take_while(|b| matches!(b, b'\n' | b'\r')).count();
        let ends_line = |at: &usize| match bytes[*at] {
            b'\r' => bytes.get(at + 1) != Some(&b'\n'),
            byte => byte == b'\n',
        };
        let line = 1 + (0..resumed + skipped).filter(ends_line).count();
        InputError::new(cause).on_line(line)
    }
}

fn reader(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes())
}
