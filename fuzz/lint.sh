#!/usr/bin/env bash
# Runs clippy on the targets, with warnings denied. Arguments go to cargo.
set -euo pipefail
cd "$(dirname "$0")"
cp ../Cargo.lock . # The same dependencies as the product, so that its checks of them are reused.

# The wrapper turns on the crates' hooks. Nothing is linked, so libFuzzer need not be compiled.
NEXT_WRAPPER=${RUSTC_WRAPPER:-} RUSTC_WRAPPER=$PWD/instrument.sh CUSTOM_LIBFUZZER_PATH=/dev/null \
    cargo clippy -q --target-dir ../target "$@" -- -D warnings
