//! The receive side of a gak node.
