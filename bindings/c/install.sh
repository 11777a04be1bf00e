#!/bin/sh
# Installs the header, both libraries and the pkg-config file, after `cargo build --release`.
# Usage: bindings/c/install.sh [PREFIX]. DESTDIR and CARGO_TARGET_DIR are honoured.
set -eu

here=$(cd "$(dirname "$0")" && pwd)
built=${CARGO_TARGET_DIR:-$here/../../target}/release
prefix=$(realpath -m -- "${1:-/usr/local}")
root=${DESTDIR:-}$prefix
version=$(sed -n 's/^version = "\(.*\)"/\1/p' "$here/../../Cargo.toml")

if [ ! -f "$built/libgak_c.so" ]; then
    echo "error: $built has no libgak_c.so; run: cargo build --release -p gak-c" >&2
    exit 1
fi
install -D -m 644 "$here/include/gak.h" "$root/include/gak.h"
install -D -m 644 "$built/libgak_c.a" "$root/lib/libgak.a"
install -D -m 755 "$built/libgak_c.so" "$root/lib/libgak.so.0"
ln -sf libgak.so.0 "$root/lib/libgak.so"

mkdir -p "$root/lib/pkgconfig"
cat >"$root/lib/pkgconfig/gak.pc" <<PC
prefix=$(printf %s "$prefix" | sed 's/ /\\ /g')
libdir=\${prefix}/lib
includedir=\${prefix}/include

Name: gak
Description: Tag-based publish/subscribe for simulation clusters
Version: $version
Cflags: -I\${includedir}
Libs: -L\${libdir} -lgak
Libs.private: -lpthread -ldl -lm -lrt
PC
echo "installed gak $version in $root" >&2
