#!/bin/bash
# `gak doctor` in network namespaces that are broken on purpose. Needs root.
set -euo pipefail
. .ci/lib.sh

apt_install iproute2 nftables
# The tests mostly wait, so more of them than there are cores can run at once.
cargo test --workspace --test cli -- --ignored --test-threads 6 doctor::
