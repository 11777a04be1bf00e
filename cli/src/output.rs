//! Printing that a closed pipe cannot turn into a panic.

use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use tracing::level_filters::LevelFilter;

/// `println!`, but it returns the failure: `outln!("{count} hosts")?`.
macro_rules! outln {
    () => { outln!("") };
    ($($text:tt)+) => { $crate::output::line(format_args!($($text)+)) };
}

/// `eprintln!`, but it ignores a failure, having nowhere to report one.
macro_rules! errln {
    ($($text:tt)+) => { $crate::output::note(format_args!($($text)+)) };
}

/// Whoever read standard output has gone, as `head` does. The command ends quietly.
#[derive(Debug)]
struct ReaderLeft;

impl fmt::Display for ReaderLeft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output is closed")
    }
}

impl std::error::Error for ReaderLeft {}

/// What a failed write to standard output means for the command.
pub(crate) fn failed(cause: io::Error) -> anyhow::Error {
    match cause.kind() {
        io::ErrorKind::BrokenPipe => ReaderLeft.into(),
        _ => anyhow::Error::new(cause).context("cannot write to standard output"),
    }
}

pub(crate) fn line(text: fmt::Arguments<'_>) -> anyhow::Result<()> {
    writeln!(io::stdout(), "{text}").map_err(failed)
}

pub(crate) fn note(text: fmt::Arguments<'_>) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub(crate) fn log_to_stderr(level: LevelFilter) {
    let logs = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(level)
        .with_target(false)
        .log_internal_errors(false);
    // A person watching needs no timestamps; a log file does.
    if io::stderr().is_terminal() { logs.without_time().init() } else { logs.init() }
}

/// Prints why a command failed, and returns its exit status.
pub(crate) fn report(error: &anyhow::Error) -> ExitCode {
    if error.is::<ReaderLeft>() {
        return ExitCode::SUCCESS;
    }
    errln!("error: {error:#}");
    ExitCode::FAILURE
}
