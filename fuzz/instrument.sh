#!/usr/bin/env bash
# Wraps rustc, and adds coverage and overflow checks to this project's crates. Leaving the
# dependencies out steers the fuzzer towards our own code.
flags=()
if [[ ${CARGO_PKG_NAME:-} == gak* && ${CARGO_CRATE_NAME:-} != build_script_* ]]; then
    flags=(--cfg fuzzing -Cdebug-assertions -Copt-level=1 -Cpasses=sancov-module)
    for option in level=4 inline-8bit-counters pc-table trace-compares; do
        flags+=("-Cllvm-args=-sanitizer-coverage-$option")
    done
fi
exec ${NEXT_WRAPPER:+"$NEXT_WRAPPER"} "$@" "${flags[@]}"
