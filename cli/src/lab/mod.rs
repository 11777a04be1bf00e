//! Flags and tables that the laboratory's commands share.

pub(crate) mod live;
pub(crate) mod print;
pub(crate) mod simulation;
pub(crate) mod workload;

use std::fs::{File, OpenOptions};
use std::io::{self, Seek};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use gak_bench_cluster::{Detail, Method, Trace};

#[derive(clap::Args, Debug)]
#[command(next_help_heading = "Measurement", about = None, long_about = None)]
pub(crate) struct MethodArgs {
    /// The size of an update
    #[arg(long, value_name = "BYTES", default_value_t = Method::default().update_bytes)]
    size: usize,

    /// Publish reliably
    #[arg(long)]
    reliable: bool,

    /// The length of a time bucket [default: 1s, or longer to keep to 600 buckets]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    bucket: Option<Duration>,

    /// Break the JSON down by host, channel, pair and tag: over the run, or in each bucket too
    #[arg(long, value_name = "OVER")]
    #[arg(value_parser = one_of([("run", Detail::Run), ("bucket", Detail::Bucket)]))]
    detail: Option<Detail>,
}

impl MethodArgs {
    pub(crate) fn method(&self) -> Method {
        let mut method = Method::default();
        (method.update_bytes, method.reliable) = (self.size, self.reliable);
        (method.bucket, method.detail) = (self.bucket, self.detail.unwrap_or_default());
        method
    }
}

pub(crate) fn load_trace(path: &Path, seconds: Option<u32>) -> anyhow::Result<Trace> {
    let mut trace = Trace::load(path)?;
    if let Some(seconds) = seconds {
        trace.truncate(Duration::from_secs(seconds.into()));
    }
    Ok(trace)
}

/// A file for a result. It is opened before the run, so that a bad path wastes no time, and keeps
/// what it holds until there is something to replace that with.
pub(crate) struct Output(Option<(PathBuf, File)>);

impl Output {
    pub(crate) fn open(path: Option<&Path>) -> anyhow::Result<Self> {
        let open = |path: &Path| {
            let file = OpenOptions::new().write(true).create(true).truncate(false).open(path);
            file.map(|file| (path.to_owned(), file)).with_context(|| cannot_write(path))
        };
        Ok(Self(path.map(open).transpose()?))
    }

    /// Calls `write` only if a file was asked for.
    pub(crate) fn write(
        self,
        write: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        let Some((path, mut file)) = self.0 else { return Ok(()) };
        // A pipe has no position, and nothing to cut off.
        let cut = |mut file: File| match file.metadata()?.is_file() {
            true => file.stream_position().and_then(|end| file.set_len(end)),
            false => Ok(()),
        };
        write(&mut file).and_then(|()| cut(file)).with_context(|| cannot_write(&path))
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// How a report names a file: without the folders, which mean nothing to its readers.
pub(crate) fn title_of(path: &Path) -> String {
    path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned()
}

/// A flag that takes one of a few words, each standing for a value of a library's type.
fn one_of<T, const N: usize>(choices: [(&'static str, T); N]) -> impl TypedValueParser<Value = T>
where
    T: Copy + Send + Sync + 'static,
{
    PossibleValuesParser::new(choices.map(|(word, _)| word)).try_map(move |given| {
        let choice = choices.iter().find(|(word, _)| *word == given);
        choice.map(|(_, value)| *value).ok_or("not one of the choices")
    })
}
