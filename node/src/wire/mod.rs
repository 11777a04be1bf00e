//! The control plane's formats. docs/protocol.md describes them.

mod change;
mod field;
mod message;

pub(crate) use self::change::{Advice, Change, Choice, Identity};
pub(crate) use self::field::{ByTag, Field};
pub(crate) use self::message::{Chunk, LaneTally, Message, Preamble};
