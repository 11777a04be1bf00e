#!/usr/bin/env bash
# Captures a real cluster in a namespace of its own, and reads the capture with the dissector.
set -euo pipefail

if [[ ${1:-} != inside ]]; then
    source .ci/lib.sh
    apt_install tshark iproute2
    exec unshare --net bash "$0" inside
fi

gak=${GAK:-target/release/gak}
export GAK_GAK=broadcast
work=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null || true; rm -rf "$work"' EXIT
ip link set lo up

# Usage: await WHAT COMMAND...
await() {
    for _ in {1..60}; do
        "${@:2}" && return
        sleep 0.2
    done
    echo "timed out waiting for $1" >&2
    exit 1
}
dissect() { tshark -X lua_script:deploy/wireshark/gak.lua -r "$work/capture" "$@" 2>/dev/null || true; }
shows() { [[ -n $(dissect -Y "$1") ]]; }

dumpcap -i lo -f udp -a duration:120 -w - >"$work/capture" 2>"$work/log" &
await "the capture" grep -q 'File:' "$work/log"
timeout 60 "$gak" sub 77 >"$work/received" &
heard() { echo plain | "$gak" pub 77 && grep -q plain "$work/received"; }
await "the subscriber" heard
{ seq 1 500; sleep 2; head -c 4000 /dev/zero | tr '\0' x; echo; } | "$gak" pub 77 --reliable
await "the last update" shows 'gak.fragment.total == 4000'

for filter in \
    'gak.tag == 77 && gak.payload == "plain"' \
    'gak.reliable == 500 && gak.payload == "500"' \
    'gak.channel == 0 && gak.addressee' \
    'gak.message == "Hello"' 'gak.message == "Relay"' 'gak.message == "Ack"'; do
    shows "$filter" || { echo "nothing matches $filter" >&2; exit 1; }
done
unread=$(dissect -Y 'gak.malformed || _ws.lua.error || (udp && !gak)')
[[ -z $unread ]] || { echo "$unread" >&2; exit 1; }
echo "wireshark: $(dissect -Y gak | wc -l) packets dissected"
