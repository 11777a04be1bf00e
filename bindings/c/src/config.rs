//! Settings and logs.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::path::Path;

use gak_node::Config;
use tracing::level_filters::LevelFilter;

use crate::status::{create, free, gak_status, guard, invalid, required, text};

/// A node's settings.
pub struct gak_config(pub(crate) Config);

/// The defaults, overridden by a TOML file, overridden by GAK_* environment variables.
/// With a null `path`, the file is the one that GAK_CONFIG names, if any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gak_config_load(
    path: *const c_char,
    out: Option<&mut MaybeUninit<Option<Box<gak_config>>>>,
) -> gak_status {
    create(out, || {
        // SAFETY: the header's contract for strings.
        let path = (!path.is_null()).then(|| unsafe { text(path, "path") }).transpose()?;
        Config::load(path.map(Path::new)).map(gak_config).map_err(invalid)
    })
}

/// Changes one setting, such as "cluster" or "interface". `gak config` lists them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gak_config_set(
    config: Option<&mut gak_config>,
    key: *const c_char,
    value: *const c_char,
) -> gak_status {
    guard(|| {
        // SAFETY: the header's contract for strings.
        let (key, value) = unsafe { (text(key, "key")?, text(value, "value")?) };
        required(config, "config")?.0.set(key, value).map_err(invalid)
    })
}

/// Frees settings. A node that was made from them does not need them. Null is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn gak_config_free(config: Option<Box<gak_config>>) {
    free(config);
}

/// Logs to standard error from now on, at "error", "warn", "info", "debug" or "trace".
/// Without this call, which works once, the library prints nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn gak_log_to_stderr(level: *const c_char) -> gak_status {
    guard(|| {
        // SAFETY: the header's contract for strings.
        let level: LevelFilter = unsafe { text(level, "level") }?.parse().map_err(invalid)?;
        let logs = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(level);
        logs.log_internal_errors(false).try_init().map_err(invalid)
    })
}
