#!/usr/bin/env bash
# The laboratory: reference scenarios simulated and live, the report in a browser, and a run across
# network namespaces.
set -euo pipefail
# shellcheck source=.ci/lib.sh
. .ci/lib.sh
apt_install chromium iproute2 nftables jq

gak=${GAK:-target/release/gak}
checker=../shared/tools/check_gak.py
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# A live run must deliver what the trace calls for, about as efficiently as the simulator says.
live_agrees() {
    local run=(--trace "$1" --gak "$2" --channels 64 --seconds 25 --json)
    "$gak" sim "${run[@]}" >"$work/$2-sim.json"
    "$gak" replay "${run[@]}" --exact >"$work/$2-live.json"
    jq -rs '"\(.[0].gak): \(.[0].efficiency) simulated, \(.[1].efficiency) live"' "$work/$2"-{sim,live}.json
    jq -es '.[0].deliveries == .[1].deliveries' "$work/$2"-{sim,live}.json >/dev/null
    # Hosts that are starved of the processor plan late and send more control traffic.
    if jq -e '.slip_s > 0.5 or .latency.p99_us > 50000' "$work/$2-live.json" >/dev/null; then
        echo "skipped: the efficiency of $2 is not compared, as this machine is too busy"
        return
    fi
    jq -es '(.[0].efficiency - .[1].efficiency | fabs) < 0.03' "$work/$2"-{sim,live}.json >/dev/null
}

if [[ -f $checker ]]; then
    python3 "$checker" "$gak" buses harbour
    buses=$(python3 "$checker" --trace buses)
    live_agrees "$buses" round-robin &
    live_agrees "$buses" cover
    wait $!
else
    echo "skipped: the reference scenarios need $checker"
fi

"$gak" compare --gak cover,broadcast,oracle --channels 4,64 --entities 300,600 --seconds 5 \
    --html "$work/report.html"
{ echo '<script>'; cat bench-cluster/tests/report/exercise.js; echo '</script>'; } >>"$work/report.html"
for size in 1280,900 500,900; do
    # The name rule keeps the browser itself off the network.
    timeout 120 chromium --headless --no-sandbox --disable-gpu --disable-background-networking \
        --host-resolver-rules='MAP * ~NOTFOUND' --user-data-dir="$work/browser" \
        --window-size="$size" --dump-dom "file://$work/report.html" 2>/dev/null >"$work/page.html"
    verdict=$(grep -m1 -o '<title>[^<]*' "$work/page.html")
    echo "the report at $size: ${verdict#<title>}"
    [[ $verdict == '<title>passed' ]]
done

cargo test --workspace --test cli replay:: -- --ignored
