#!/usr/bin/env bash
# The shm fabric in the places that containers and shared machines put it. Needs root.
set -euo pipefail
# shellcheck source=.ci/lib.sh
. .ci/lib.sh

apt_install iproute2

# A copy that another user can run.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
install -m 755 "${GAK:-target/release/gak}" "$work/gak"
seq -f '%0200.0f' 100000 >"$work/sent"

# Sends 20 MB, reliably. The last two arguments are commands that start each end.
deliver() {
    local situation=$1 subscriber publisher cluster=(--fabric shm --cluster "suite-$$-$RANDOM")
    read -ra subscriber <<<"$2"
    read -ra publisher <<<"$3"
    : >"$work/log"
    timeout 60 "${subscriber[@]}" "$work/gak" sub lines --reliable --count 100000 "${cluster[@]}" \
        >"$work/received" 2>"$work/log" &
    local pid=$!
    until grep -q subscribed "$work/log"; do
        kill -0 $pid || { cat "$work/log"; return 1; }
        sleep 0.05
    done
    timeout 60 "${publisher[@]}" "$work/gak" pub lines --reliable "${cluster[@]}" <"$work/sent"
    wait $pid || { cat "$work/log"; return 1; }
    cmp "$work/sent" "$work/received"
    echo "ok: $situation"
}

# Runs a command with a /dev/shm of its own, of 64 MB and already full.
cat >"$work/cramped" <<'END'
#!/bin/sh
mount -t tmpfs -o size=64m tmpfs /dev/shm && fallocate -l 64m /dev/shm/filler && exec "$@"
END
# Runs a command with a loopback of its own, on which it binds the same port as anyone else would.
cat >"$work/apart" <<'END'
#!/bin/sh
ip link set lo up && exec "$@"
END
chmod +x "$work/cramped" "$work/apart"

deliver 'no network at all' 'unshare --net' 'unshare --net'
deliver 'a loopback each' "unshare --net $work/apart" "unshare --net $work/apart"
deliver 'another user' env 'setpriv --reuid 65534 --regid 65534 --clear-groups'
deliver 'another mount' env "unshare --mount $work/cramped"

# With no network to fall back on, only shared memory can carry this.
export work
unshare --mount --net "$work/cramped" bash -euc \
    "$(declare -f deliver); deliver 'a full /dev/shm of 64 MB' env env"

"$work/gak" trace --hosts 16 --entities 400 --side 20000 --seconds 4 --output "$work/trace.csv"
for fabric in shm mixed; do
    "$work/gak" replay --trace "$work/trace.csv" --channels 64 --fabric $fabric --exact
done
