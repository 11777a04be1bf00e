//! The send side of a gak node.
