#!/usr/bin/env bash
# Real nodes in network namespaces on an IGMP-snooping bridge. Needs root.
set -euo pipefail
# shellcheck source=.ci/lib.sh
. .ci/lib.sh

apt_install iproute2 nftables libfaketime

# --workspace selects the features that `cargo test --workspace` has already built.
# The tests mostly wait on timers, so more run at once than there are cores.
cargo test --workspace --test rig --test bridge -- --ignored --skip measure:: --test-threads 4
