//! Maps and traffic profiles as versioned JSON.

mod map;
mod profile;

use std::fmt;
use std::time::Duration;

use serde::de::{self, DeserializeOwned, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

pub use map::MapFile;
pub use profile::Profile;

use crate::text::{self, TextError};
use crate::{HostId, HostSet, Tag};

const VERSION: u32 = 1;
const MAX_BYTES: usize = 256 << 20;
/// Tags in one file, over all its phases.
const MAX_TAGS: u64 = 4_000_000;
const MAX_PHASES: usize = 1024;
const MAX_HOSTS: u16 = 4096;

/// What is wrong with a map's or a profile's file, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct FileError(String);

impl FileError {
    fn at(self, place: impl fmt::Display) -> Self {
        Self(format!("{place}: {}", self.0))
    }
}

impl From<TextError> for FileError {
    fn from(error: TextError) -> Self {
        Self(error.to_string())
    }
}

/// Parses JSON, and words a failure for whoever wrote the file.
fn parse<T: DeserializeOwned>(json: &str) -> Result<T, FileError> {
    if json.trim().is_empty() {
        return Err(FileError("the file is empty".into()));
    }
    serde_json::from_str(json).map_err(|error| {
        let (text, line, column) = (error.to_string(), error.line(), error.column());
        let cause = text.rsplit_once(" at line ").map_or(text.as_str(), |(cause, _)| cause);
        let cause = match cause.rsplit_once(", expected ") {
            _ if !error.is_data() => format!("not valid JSON: {cause}"),
            Some((found, "u16")) => format!("{found}, expected a whole number up to 65535"),
            Some((found, "u32" | "u64")) => format!("{found}, expected a whole number"),
            Some((found, "f64")) => format!("{found}, expected a number"),
            _ => cause.to_owned(),
        };
        FileError(format!("line {line}, column {column}: {cause}"))
    })
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Document<Phase> {
    format: String,
    version: u32,
    phases: Vec<Phase>,
}

/// Read first, so that a file of another kind or version is called that, whatever else it holds.
#[derive(Deserialize)]
#[serde(expecting = "an object with \"format\", \"version\" and \"phases\"")]
struct Header {
    format: String,
    version: u32,
}

/// Reads a file's phases, each through `convert`, which returns its start in seconds.
fn read<Phase: DeserializeOwned, T>(
    bytes: &[u8],
    format: &str,
    mut convert: impl FnMut(Phase) -> Result<(f64, T), FileError>,
) -> Result<Vec<(Duration, T)>, FileError> {
    if bytes.len() > MAX_BYTES {
        return Err(FileError(format!("the file is over the limit of {} MiB", MAX_BYTES >> 20)));
    }
    let text = text::decode(bytes)?;
    let header: Header = parse(&text)?;
    if header.format != format {
        return Err(FileError(format!("\"format\" is {:?}, not {format:?}", header.format)));
    }
    if header.version != VERSION {
        let found = header.version;
        return Err(FileError(format!("\"version\" is {found}; this release reads {VERSION}")));
    }
    let document: Document<Phase> = parse(&text)?;
    let count = document.phases.len();
    if !(1..=MAX_PHASES).contains(&count) {
        return Err(FileError(format!("there are {count} phases; give 1 to {MAX_PHASES}")));
    }
    let mut phases = Vec::<(Duration, T)>::new();
    for (number, phase) in (1..).zip(document.phases) {
        let timed = convert(phase).and_then(|(seconds, value)| {
            Ok((start(seconds, phases.last().map(|before| before.0))?, value))
        });
        phases.push(timed.map_err(|error| error.at(format_args!("phase {number}")))?);
    }
    Ok(phases)
}

fn start(seconds: f64, before: Option<Duration>) -> Result<Duration, FileError> {
    let wanted = match (Duration::try_from_secs_f64(seconds), before) {
        (Ok(start), None) if start.is_zero() => return Ok(start),
        (Ok(start), Some(before)) if start > before => return Ok(start),
        (_, None) => "the first phase starts at 0",
        (Ok(_), Some(_)) => "it must be later than the phase before",
        (Err(_), Some(_)) => "it must be a number of seconds from the start",
    };
    Err(FileError(format!("\"start_s\" is {seconds}; {wanted}")))
}

/// Writes a file with one table entry on each line, so that it can be edited and compared.
fn write<Phase: Serialize>(format: &str, phases: Vec<Phase>) -> String {
    let document = Document { format: format.to_owned(), version: VERSION, phases };
    let json = serde_json::to_string(&document).expect("documents have only string keys");
    // The only strings are our own keys, which hold no brackets.
    json.replace("[{", "[\n{").replace("},{", "},\n{") + "\n"
}

/// Puts a phase in its place in time, instead of any that starts at the same moment.
fn insert_phase<T>(phases: &mut Vec<(Duration, T)>, start: Duration, value: T) {
    match phases.binary_search_by_key(&start, |phase| phase.0) {
        Ok(index) => phases[index].1 = value,
        Err(index) => phases.insert(index, (start, value)),
    }
}

fn host(number: u16) -> Result<HostId, FileError> {
    if number < MAX_HOSTS {
        Ok(HostId(number))
    } else {
        Err(FileError(format!("host {number} is past the last, {}", MAX_HOSTS - 1)))
    }
}

fn host_set(numbers: &[u16]) -> Result<HostSet, FileError> {
    numbers.iter().copied().map(host).collect()
}

fn host_list(hosts: &HostSet) -> Vec<u16> {
    hosts.iter().map(|host| host.0).collect()
}

/// Counts tags against [`MAX_TAGS`].
fn spend(spent: &mut u64, tags: u64) -> Result<(), FileError> {
    *spent = spent.saturating_add(tags);
    if *spent > MAX_TAGS {
        return Err(FileError(format!("the file lists more than {MAX_TAGS} tags")));
    }
    Ok(())
}

/// A tag in a file: a number, or a name as on the command line.
#[derive(Clone, Copy, Serialize)]
struct FileTag(Tag);

impl<'de> Deserialize<'de> for FileTag {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct NumberOrName;

        impl Visitor<'_> for NumberOrName {
            type Value = FileTag;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a tag: a whole number from 0, or a name")
            }

            fn visit_u64<E: de::Error>(self, number: u64) -> Result<FileTag, E> {
                Ok(FileTag(number.into()))
            }

            fn visit_str<E: de::Error>(self, name: &str) -> Result<FileTag, E> {
                Ok(FileTag(name.into()))
            }
        }

        deserializer.deserialize_any(NumberOrName)
    }
}
