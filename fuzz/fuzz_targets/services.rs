//! What the services around a node read. The first byte picks the kind.
//!
//! Parsers that their crate keeps private are compiled in here from their own files.
#![no_main]
#![allow(dead_code, reason = "only the parsers of those files are used")]

#[path = "../../tools/src/top/fetch.rs"]
mod fetch;
#[path = "../../node/src/metrics/http.rs"]
mod http;
#[path = "../../tools/src/doctor/probe.rs"]
mod probe;

libfuzzer_sys::fuzz_target!(|input: &[u8]| match input {
    [b'a', bytes @ ..] => gak_agent::fuzz(bytes),
    [b'd', bytes @ ..] => _ = probe::Probe::decode(bytes),
    [b'h', bytes @ ..] => _ = http::requested_path(bytes),
    [b'i', bytes @ ..] => gak_interest::fuzz(bytes),
    [b's', bytes @ ..] => _ = fetch::parse(bytes),
    _ => {}
});
