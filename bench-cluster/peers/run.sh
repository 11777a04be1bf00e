#!/usr/bin/env bash
# Builds gak and its peers, then measures them side by side. `--help` lists the options.
# Needs root, for network namespaces, and Debian's packages. The first build takes a while.
# GAK names a binary to measure in place of this tree's; PEERS_TARGET_DIR moves the peers' build.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
root=$(cd "$here/../.." && pwd)
target=${PEERS_TARGET_DIR:-$here/target}

# shellcheck source=/dev/null
source "$root/.ci/lib.sh"
apt_install cyclonedds-tools g++ iproute2 libbsd-dev libclang-dev make pkg-config python3-venv uuid-dev
# Aeron needs a newer CMake than Debian's.
pushd "$root" >/dev/null && pip_install cmake && popd >/dev/null

gak=${GAK:-$root/target/release/gak}
[[ -n ${GAK:-} ]] || cargo build --release --manifest-path "$root/Cargo.toml" --target-dir "$root/target"
build() { cargo build --release --manifest-path "$here/Cargo.toml" --target-dir "$target" -p "$1"; }
build gak-compare
# OpenPGM's build script always looks stale to cargo, which would then recompile ZeroMQ each time.
built=$target/peers.built
if [[ ! -e $built || -n $(find "$here"/{src,Cargo.*} "$here/../probe" -newer "$built") ]]; then
    build gak-peers
    touch "$built"
fi
exec "$target/release/gak-compare" --gak "$gak" "$@"
