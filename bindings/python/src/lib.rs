//! The native half of the Python package: `gak._native`.
//!
//! Every call here is bounded in time, and releases the GIL if it waits. The package builds its
//! blocking and asyncio interfaces on them in Python, where signals and cancellation live.

#![cfg(feature = "extension")]

mod connection;
mod interest;

use gak::Tag;
use gak_endpoint::ErrorKind;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use tracing::level_filters::LevelFilter;

mod errors {
    pyo3::import_exception!(gak._errors, Error);
    pyo3::import_exception!(gak._errors, Backpressure);
    pyo3::import_exception!(gak._errors, Closed);
    pyo3::import_exception!(gak._errors, Forbidden);
    pyo3::import_exception!(gak._errors, Invalid);
    pyo3::import_exception!(gak._errors, Lost);
    pyo3::import_exception!(gak._errors, Timeout);
}

fn raise(error: gak_endpoint::Error) -> PyErr {
    let message = error.to_string();
    match error.kind() {
        ErrorKind::Backpressure => errors::Backpressure::new_err(message),
        ErrorKind::Closed => errors::Closed::new_err(message),
        ErrorKind::Forbidden => errors::Forbidden::new_err(message),
        ErrorKind::Invalid | ErrorKind::TooLarge => invalid(message),
        ErrorKind::Lost => errors::Lost::new_err((message, error.lost())),
        ErrorKind::Timeout => errors::Timeout::new_err(message),
        _ => errors::Error::new_err(message),
    }
}

fn invalid(why: impl ToString) -> PyErr {
    errors::Invalid::new_err(why.to_string())
}

/// The tag of a name, or of a number in decimal, as on the command line.
#[pyfunction]
fn tag(name: &str) -> u64 {
    Tag::from(name).0
}

/// Logs to standard error from now on. Without this call, which works once, gak prints nothing.
#[pyfunction]
#[pyo3(signature = (level = "warn"))]
fn log_to_stderr(level: &str) -> PyResult<()> {
    let level =
        level.parse::<LevelFilter>().map_err(|why| PyValueError::new_err(why.to_string()))?;
    let logs = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(level);
    logs.log_internal_errors(false)
        .try_init()
        .map_err(|why| PyRuntimeError::new_err(why.to_string()))
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(tag, module)?)?;
    module.add_function(wrap_pyfunction!(log_to_stderr, module)?)?;
    module.add_function(wrap_pyfunction!(interest::geodetic, module)?)?;
    module.add_class::<connection::Connection>()?;
    module.add_class::<connection::Update>()?;
    module.add_class::<interest::Area>()?;
    module.add_class::<interest::Grid>()?;
    module.add_class::<interest::Interest>()
}
