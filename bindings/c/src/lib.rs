//! The C API. `include/gak.h` is generated from this crate, comments included.
//!
//! Pointers to objects are taken as `Option<&T>` and `Option<Box<T>>`, which have the layout of a
//! pointer and make null an ordinary case. What callers must uphold heads the header, once.

#![allow(unsafe_code, reason = "exported names, and strings and buffers from C")]
#![allow(non_camel_case_types, reason = "the names are C's")]
#![allow(clippy::missing_safety_doc, reason = "one contract, in cbindgen.toml, covers every call")]

mod config;
mod interest;
mod node;
mod status;

pub use self::config::*;
pub use self::interest::*;
pub use self::node::*;
pub use self::status::*;
