#!/bin/bash
# Submits deploy/slurm's job to a private Slurm of two nodes, each a network namespace.
# Needs root and a release build. It is outside CI, since Slurm starts slowly and its settings
# vary by version.
set -euo pipefail
cd "$(dirname "$0")/../.."
. .ci/lib.sh

apt_install iproute2 slurm-client slurmctld slurmd
gak=$(realpath "${GAK:-target/release/gak}")
job=$PWD/deploy/slurm/bench-cluster.sbatch
work=$(mktemp -d)
nodes=("gak-slurm-$$-1" "gak-slurm-$$-2")
finish() {
    jobs -p | xargs -r kill 2>/dev/null || true
    wait
    printf 'netns del %s\n' "${nodes[@]}" | ip -force -batch -
    rm -rf "$work"
}
trap finish EXIT
cd "$work"

printf 'netns add %s\n' "${nodes[@]}" | ip -batch -
ip link add eth0 netns "${nodes[0]}" type veth peer name eth0 netns "${nodes[1]}"
for n in 1 2; do
    printf '%s\n' "address add 10.78.0.$n/24 dev eth0" 'link set eth0 up' 'link set lo up' |
        ip -n "${nodes[n - 1]}" -batch -
done

export SLURM_CONF=$work/slurm.conf PATH=${gak%/*}:$PATH
cat >slurm.conf <<CONF
ClusterName=gak
SlurmctldHost=node1(10.78.0.1)
AuthType=auth/none
CredType=cred/none
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
StateSaveLocation=$work/state
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/%n.pid
SlurmdSpoolDir=$work/%n
NodeName=node[1-2] NodeAddr=10.78.0.[1-2] CPUs=1
PartitionName=all Nodes=ALL Default=YES
CONF
echo CgroupPlugin=cgroup/v1 >cgroup.conf # Never used, but detecting one fails in a namespace.
mkdir state node1 node2

# Runs a command on a node, under that node's name.
on() {
    # shellcheck disable=SC2016
    exec ip netns exec "${nodes[$1 - 1]}" unshare --uts sh -c 'hostname "$0"; exec "$@"' "node$1" "${@:2}"
}
on 1 slurmctld -D 2>slurmctld.log &
for n in 1 2; do on $n slurmd -D 2>"slurmd$n.log" & done

gak trace --hosts 4 --entities 40 --placement round-robin --side 12000 --seconds 3 --output trace.csv
(on 1 timeout 90 sbatch --wait --nodes 2 --output job.out "$job" trace.csv eth0 --exact) ||
    { tail -n 20 ./*.log job.out; exit 1; }
cat job.out
test -s gak-1.html
