//! The fabrics that gak runs on.
