#!/usr/bin/env bash
# Times gak's round trip over libfabric beside fi_pingpong's, in turns: libfabric.sh [ROUNDS]
# Needs root, for a network namespace, and Debian's packages. GAK names a binary with `rdma` built in.
set -euo pipefail
cd "$(dirname "$0")/../.."
rounds=${1:-9}

if [[ -z ${IN_NAMESPACE:-} ]]; then
    # shellcheck source=/dev/null
    source .ci/lib.sh
    apt_install iproute2 jq libclang-dev libfabric-bin libfabric-dev libibverbs-dev librdmacm-dev pkg-config
    [[ -n ${GAK:-} ]] || cargo build --release --features rdma
    IN_NAMESPACE=1 exec unshare --net bench-cluster/peers/libfabric.sh "$rounds"
fi
ip link set lo up

# Each end has a processor to itself, as in `gak perf`. It prints the mean of half a round trip.
pingpong_us() {
    local options=(-p "$1" -e rdm -S 144 -I "$2")
    taskset -c 1 fi_pingpong "${options[@]}" >/dev/null &
    until ss -Hltn | grep -q .; do sleep 0.02; done
    taskset -c 0 fi_pingpong "${options[@]}" 127.0.0.1 | awk 'NR == 2 { print 2 * $7 }'
    wait $!
}

gak_us() {
    taskset -c 0,1 "${GAK:-target/release/gak}" perf --fabric libfabric --set "provider=$1" \
        --seconds 0.5 --json 2>/dev/null | jq .rtt_p50_us
}

compare() {
    for _ in $(seq "$rounds"); do
        echo "{\"theirs\": $(pingpong_us "$1" "$2"), \"ours\": $(gak_us "$1")}"
    done | jq -rs --arg provider "$1" '
        def short: . * 100 | round / 100;
        def row($name; pick): (map(.ours) | pick) as $ours | (map(.theirs) | pick) as $theirs
            | "| `\($provider)` | \($name) | \($ours | short) | \($theirs | short) | \($ours / $theirs | short) |";
        row("fastest"; min), row("median"; sort[length / 2 | floor]), row("slowest"; max)'
}

echo '| provider | round | gak, µs | fi_pingpong, µs | ratio |'
echo '|---|---|---|---|---|'
compare 'tcp;ofi_rxm' 15000
compare shm 200000
