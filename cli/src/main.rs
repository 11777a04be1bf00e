//! The gak command.

fn main() {}
