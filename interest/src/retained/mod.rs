//! State for late joiners.

mod record;

pub use record::{Change, Fields, Header};
