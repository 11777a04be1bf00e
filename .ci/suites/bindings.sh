#!/bin/bash
# The C API and the Python wheel, installed outside the checkout, talking to each other and to
# the gak command: inside a cluster, and through an agent.
set -euo pipefail
. .ci/lib.sh

apt_install cbindgen-web g++ pkg-config
pip_install maturin==1.16.0 mypy
gak=$(realpath "${GAK:-target/release/gak}")
work=$(mktemp -d)
trap 'jobs -p | xargs -r kill 2>/dev/null || true; rm -rf "$work"' EXIT
export GAK_CLUSTER=bindings-$$

# Starts a program with its output in NAME.out, and waits until it says WORD on standard error.
start() {
    local name=$work/$1 word=$2
    shift 2
    timeout 120 "$@" >"$name.out" 2>"$name.err" &
    until grep -qs "$word" "$name.err" "$name.out"; do
        kill -0 $! 2>/dev/null || { cat "$name.err"; return 1; }
        sleep 0.05
    done
}

echo "C: the header is current, and both libraries link and work"
(cd bindings/c && cbindgen --quiet | diff include/gak.h -)
bindings/c/install.sh "$work/prefix"
export PKG_CONFIG_PATH=$work/prefix/lib/pkgconfig LD_LIBRARY_PATH=$work/prefix/lib
read -ra shared < <(pkg-config --cflags --libs gak)
read -ra static < <(pkg-config --cflags --libs --static gak | sed 's/-lgak/-l:libgak.a/')
strict=(-Wall -Wextra -Wpedantic -Werror)
cc -std=c99 "${strict[@]}" bindings/c/tests/api.c "${static[@]}" -o "$work/api"
LD_LIBRARY_PATH='' timeout 120 "$work/api"
c++ -std=c++17 "${strict[@]}" bindings/c/examples/radar.cpp "${shared[@]}" -o "$work/radar"

echo "Python: the wheel installs in a fresh environment, and matches its stubs"
# The dev profile, since a wheel's features differ from the workspace's and much is compiled anew.
maturin build --quiet --locked --manifest-path bindings/python/Cargo.toml --out "$work/wheels"
python3 -m venv --without-pip "$work/venv"
python=$work/venv/bin/python
pip --python "$python" install -q --disable-pip-version-check --no-index "$work"/wheels/*.whl
for licence in LICENSE-*; do
    cmp "$licence" "$work"/venv/lib/*/site-packages/gak-*.dist-info/licenses/"$licence"
done
timeout 300 "$python" -m unittest discover -s bindings/python/tests
PYTHONPATH=$(echo "$work"/venv/lib/*/site-packages) stubtest gak._native
(cd bindings/python && mypy gak examples ../../deploy/tests/scrape.py)

# Python publishes by position, C++ answers what its area covers, and everyone hears the answer.
exchange() {
    local started=() name pid
    start radar subscribed "$work/radar" 2 "$@"
    started+=($!)
    start watch subscribed "$python" bindings/python/examples/watch.py
    started+=($!)
    start sub subscribed "$gak" sub contacts --count 2
    started+=($!)
    timeout 120 "$python" bindings/python/examples/ship.py >"$work/ship.out"
    for pid in "${started[@]}"; do
        wait "$pid" || { cat "$work"/*.err; return 1; }
    done
    for name in radar watch sub ship; do
        printf 'radar sees a ship at x = %s\n' -3000 3000 | diff - "$work/$name.out"
        rm -f "$work/$name".{out,err}
    done
}
echo "C++, Python and the command exchange updates in a cluster"
exchange

echo "and with C++, then Python, attached to an agent"
"$gak" agent keys "$work/keys" >/dev/null 2>&1
start agent '127.0.0.1:' "$gak" agent serve --listen 127.0.0.1:0 --keys "$work/keys"
address=$(cat "$work"/agent.{out,err} | grep -o -m 1 '127.0.0.1:[0-9]*')
exchange "$address" "$work/keys"
timeout 120 "$python" bindings/python/tests/remote.py "$address" "$work/keys"
