#!/bin/bash
# Runs a trace across the machines of an allocation, and writes one report.
#
#   sbatch --nodes 8 bench-cluster.sbatch TRACE INTERFACE [FLAG...]
#
# `gak` must be at the same path on every machine. The trace need only be on the first.
#SBATCH --job-name=gak-bench
#SBATCH --nodes=4
#SBATCH --exclusive
#SBATCH --time=00:30:00
set -euo pipefail

trace=${1:?name a trace}
interface=${2:?name the interface of the cluster network}
shift 2

# Named after the job, so that jobs on one network keep apart. It starts its hosts with srun.
exec gak bench-cluster --slurm --trace "$trace" --interface "$interface" \
    --cluster "job-$SLURM_JOB_ID" --html "gak-$SLURM_JOB_ID.html" "$@"
