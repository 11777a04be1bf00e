#!/boot/busybox sh
# shellcheck shell=dash
# The guest's first process: sets up Soft-RoCE, runs /command and powers off.
set -e
trap 'echo "guest status: $?"; /boot/busybox reboot -f' EXIT

/boot/busybox --install -s /boot
export PATH=/boot
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mkdir /dev/shm
mount -t tmpfs tmpfs /dev/shm
while read -r module; do insmod "/modules/$module"; done </modules/order

directory=$(cat /directory)
share=ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000
mount -t 9p -o $share usr /usr
mkdir -p "$directory"
mount -t 9p -o $share work "$directory"

# Both ends of the pair are in one namespace, so each must accept packets from a local address.
for link in all default; do
    echo 1 >/proc/sys/net/ipv4/conf/$link/accept_local
    echo 0 >/proc/sys/net/ipv4/conf/$link/rp_filter
done
# By full path, since busybox has an `ip` of its own.
/usr/bin/ip -batch - <<END
link set lo up
link add v0 type veth peer name v1
address add 192.0.2.1/24 dev v0
address add 192.0.2.2/24 dev v1
link set v0 up
link set v1 up
END
/usr/bin/rdma link add rxe0 type rxe netdev v0
/usr/bin/rdma link add rxe1 type rxe netdev v1

cd "$directory"
# Without a bound, libfabric sizes its queues for a thousand peers, which Soft-RoCE refuses.
PATH=/usr/sbin:/usr/bin FI_UNIVERSE_SIZE=16 TERM=dumb /usr/bin/bash /command
