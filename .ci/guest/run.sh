#!/usr/bin/env bash
# Runs a command in a QEMU guest with two Soft-RoCE devices, and exits with its status.
#
#   .ci/guest/run.sh COMMAND [ARGUMENT...]
#
# Run it as root, from the repository's root, on Debian. The guest sees /usr and the current
# directory, read-only, and has no network but a veth pair of its own: v0 (rxe0) and v1 (rxe1).
set -euo pipefail
source .ci/lib.sh

(($#)) || { echo "usage: $0 COMMAND [ARGUMENT...]" >&2; exit 2; }
cache=$PWD/target/guest
tools=$cache/tools
modules=(crc32_generic virtio_pci 9pnet_virtio 9p veth rdma_rxe rdma_ucm)

# Unpacks QEMU and a kernel rather than installing them, which would change how the machine boots
# and can remove other QEMU packages.
unpack() {
    local kernel wanted=(qemu-system-x86 qemu-system-common qemu-system-data seabios busybox-static kmod)
    rm -rf "$cache"
    mkdir -p "$cache/debs" "$tools"
    apt-get update -qq
    kernel=$(apt-cache depends linux-image-amd64 | awk '$1 == "Depends:" { print $2; exit }')
    mapfile -t wanted < <({
        printf '%s\n' "${wanted[@]}"
        apt-get install -s --no-install-recommends "${wanted[@]}" | awk '$1 == "Inst" { print $2 }'
    } | sort -u)
    (cd "$cache/debs" && apt-get download -qq -o APT::Sandbox::User=root "$kernel" "${wanted[@]}")
    for deb in "$cache"/debs/*.deb; do dpkg -x "$deb" "$tools"; done

    local version=${kernel#linux-image-} root=$cache/root
    ln -s kmod "$tools/bin/depmod"
    ln -s kmod "$tools/bin/modprobe"
    "$tools/bin/depmod" -b "$tools" "$version"
    mkdir -p "$root"/{boot,dev,etc/alternatives,modules,proc,sys,tmp,usr}
    cp "$tools/bin/busybox" "$root/boot/"
    "$tools/bin/modprobe" -d "$tools" -S "$version" --show-depends -a "${modules[@]}" |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }' | while read -r module; do
        cp "$module" "$root/modules/"
        basename "$module" >>"$root/modules/order"
    done
    for dir in bin sbin lib lib64; do ln -s "usr/$dir" "$root/$dir"; done
    rm -rf "$cache/debs" "$tools/lib/modules"
    mv "$tools/boot/vmlinuz-$version" "$cache/kernel" # Last, as it marks the cache complete.
}

apt_install ibverbs-providers iproute2 libfabric1
[[ -f $cache/kernel ]] || unpack

run=$(mktemp -d)
trap 'rm -rf "$run"' EXIT
cp -a "$cache/root" "$run/root"
cp .ci/guest/init.sh "$run/root/init"
cp -r /etc/libibverbs.d "$run/root/etc/"
find /etc/alternatives -name 'libpsm*' -exec cp -P {} "$run/root/etc/alternatives/" \;
echo '127.0.0.1 localhost' >"$run/root/etc/hosts"
echo "$PWD" >"$run/root/directory"
printf '%q ' "$@" >"$run/root/command"
(cd "$run/root" && find . | "$tools/bin/busybox" cpio -o -H newc >"$run/initrd" 2>/dev/null)

share=security_model=none,readonly=on,multidevs=remap
LD_LIBRARY_PATH=$tools/usr/lib/x86_64-linux-gnu:$tools/lib/x86_64-linux-gnu \
    QEMU_MODULE_DIR=$tools/usr/lib/x86_64-linux-gnu/qemu \
    timeout --foreground "${GUEST_TIMEOUT_S:-600}" "$tools/usr/bin/qemu-system-x86_64" \
    -L "$tools/usr/share/qemu" -L "$tools/usr/share/seabios" \
    -accel tcg -cpu max -smp 1 -m 1024 -nodefaults -nic none -display none -serial stdio -no-reboot \
    -virtfs "local,path=/usr,mount_tag=usr,$share" -virtfs "local,path=$PWD,mount_tag=work,$share" \
    -kernel "$cache/kernel" -initrd "$run/initrd" \
    -append 'console=ttyS0 loglevel=1 panic=-1 mitigations=off no_timer_check cryptomgr.notests' \
    </dev/null | sed -u 's/\r$//' | tee "$run/console"

status=$(sed -n 's/^guest status: //p' "$run/console" | tail -1)
[[ -n $status ]] || { echo "the guest stopped before the command ended" >&2; exit 1; }
exit "$status"
