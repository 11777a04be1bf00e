#!/usr/bin/env bash
# Fuzzes one target on stable Rust: fuzz/run.sh TARGET [SECONDS [LIBFUZZER-FLAG...]]
# It needs a C++ compiler. An input that fails is saved in fuzz/artifacts/TARGET/.
set -euo pipefail
cd "$(dirname "$0")"
target=${1:?name one of: $(basename -s .rs fuzz_targets/*.rs | xargs)}

cp ../Cargo.lock . # The same dependencies as the product.
NEXT_WRAPPER=${RUSTC_WRAPPER:-} RUSTC_WRAPPER=$PWD/instrument.sh cargo build --release --bin "$target"
mkdir -p "corpus/$target" "artifacts/$target"
exec "target/release/$target" "corpus/$target" "seeds/$target" -artifact_prefix="artifacts/$target/" \
    -max_total_time="${2:-600}" -len_control=0 -timeout=60 -print_final_stats=1 "${@:3}"
