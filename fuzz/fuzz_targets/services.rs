//! What the services around a node read. The first byte picks the kind.
//!
//! The metrics server keeps its parser private, so its file is compiled in here.
#![no_main]
#![allow(dead_code, reason = "only the parser of that file is used")]

#[path = "../../node/src/metrics/http.rs"]
mod http;

libfuzzer_sys::fuzz_target!(|input: &[u8]| match input {
    [b'a', bytes @ ..] => gak_agent::fuzz(bytes),
    [b'h', bytes @ ..] => _ = http::requested_path(bytes),
    [b'i', bytes @ ..] => gak_interest::fuzz(bytes),
    [b't', bytes @ ..] => gak_tools::fuzz(bytes),
    [b'u', bytes @ ..] => gak_bench_cluster::fuzz(bytes),
    _ => {}
});
