#!/usr/bin/env bash
# The libfabric and verbs fabrics: on this host, then on Soft-RoCE in a guest. Needs root.
set -euo pipefail
# shellcheck source=.ci/lib.sh
. .ci/lib.sh

apt_install libclang-dev libfabric-dev libibverbs-dev librdmacm-dev pkg-config

# The guest is fetched while the feature builds.
.ci/guest/run.sh true &
guest=$!

# --workspace selects the features that `cargo test --workspace` has already built.
built=$(cargo build --workspace --features gak-cli/rdma --bin gak --test fabrics --message-format json-render-diagnostics)
executable() { grep -o '"executable":"[^"]*"' <<<"$built" | cut -d'"' -f4 | grep "$1"; }
work=target/rdma-suite
mkdir -p $work
cp "$(executable /deps/fabrics-)" $work/tests
cp "$(executable '/gak$')" $work/gak
wait $guest

$work/tests rdma::

$work/gak trace --hosts 4 --entities 40 --placement round-robin --side 12000 --seconds 3 --output $work/trace.csv
replay=("$work/gak" replay --trace "$work/trace.csv" --channels 8 --exact)
for provider in 'tcp;ofi_rxm' shm; do
    "${replay[@]}" --fabric libfabric --set "provider=$provider"
done

# Emulation is slow, so hosts are given longer before they are taken for dead.
.ci/guest/run.sh bash -c "$work/tests --ignored rdma::guest_ --color never &&
    ${replay[*]} --fabric verbs --interface v0 --set host_timeout=60s"
