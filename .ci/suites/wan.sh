#!/usr/bin/env bash
# Agents across a link with 60 ms of delay and 2% loss, between network namespaces. Needs root.
set -euo pipefail
# shellcheck source=.ci/lib.sh
. .ci/lib.sh

apt_install iproute2 nftables vde-switch vde-wirefilter

GAK=$(realpath "${GAK:-target/release/gak}")
export GAK
show() { cargo test --workspace --test wan_show -- --ignored --nocapture "$@"; }

# These mostly wait, so they can share the machine. No track file ships with the project.
show --test-threads 3 --skip 200_controllers --skip recorded_tracks
show 200_controllers
