#!/usr/bin/env bash
# More seeds of the fault simulation than `cargo test` runs, and the library's examples.
set -euo pipefail

GAK_SEEDS=0..200 cargo test -q --workspace --test faults chaos

export GAK_CLUSTER=examples-$$
target/debug/examples/hello | grep 'tank 12 moving north'
target/debug/examples/own_gak | grep 'by bands: ByValue'
