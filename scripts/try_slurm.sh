#!/usr/bin/env bash
# Tries slurm/ with real sbatch, on a private one-node cluster that listens on loopback only.
# Needs root, an installed xpure with the mpich wheel on PATH, and Debian's slurmctld, slurmd,
# slurm-client and munge. It takes about five minutes, most of it Slurm's delay before a requeue.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
daemons=()
finish() {
    scancel --user=root 2> /dev/null || true
    kill "${daemons[@]}" 2> /dev/null || true
    echo "Logs are in $work"
}
trap finish EXIT

export SLURM_CONF=$work/slurm.conf
cat > slurm.conf << CONF
ClusterName=trial
FirstJobId=$((1 + $(date +%s) % 1000000))
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MailProg=/bin/true
KillWait=5
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 State=UNKNOWN
PartitionName=all Nodes=localhost Default=YES State=UP
CONF
mkdir state spool
mungekey --create --keyfile="$work/munge.key"
munged --foreground --force --socket="$work/munge.socket" --key-file="$work/munge.key" \
    --pid-file="$work/munge.pid" --seed-file="$work/munge.seed" > munge.log 2>&1 &
daemons+=($!)
sleep 1
slurmctld -D > slurmctld.log 2>&1 &
daemons+=($!)
slurmd -D -N localhost > slurmd.log 2>&1 &
daemons+=($!)

await() {
    for _ in $(seq 600); do
        "$@" && return
        sleep 1
    done
    echo "gave up waiting for: $*" >&2
    exit 1
}
node_is_up() { [[ $(sinfo --noheader --format=%t 2> /dev/null) == idle ]]; }
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }
has_realisations() { compgen -G "$1/xpure-cache/realisations/*.npz" > /dev/null; }
await node_is_up

cat > run.yaml << YAML
nside: 32
bins: {lmin: 10, width: 18}
mask: {cap: {radius_deg: 40}}
maps: {A: {noise: {uK_arcmin: 3}}}
theory: {name: planck2018}
simulations: {count: 320}
plots: false
YAML
small=(--nodes=1 --ntasks-per-node=2)
same_as_direct() {
    python - "$1" << PYTHON
import sys
import numpy as np
from astropy.io import fits
ours, direct = (fits.getdata(f"{d}/out/hybrid/simulations.fits") for d in (sys.argv[1], "direct"))
assert np.all(np.abs(ours - direct) <= 1e-9 * direct.std(axis=0))
print(f"{sys.argv[1]}: the same numbers as a run without Slurm")
PYTHON
}
xpure run run.yaml --output direct/out > direct.log

XPURE_LAUNCHER=mpirun sbatch --wait "${small[@]}" --output=mpirun.log "$root/slurm/run.sbatch" run.yaml --output mpirun/out
grep "on 2 rank" mpirun.log
same_as_direct mpirun

export XPURE_LAUNCHER="srun --mpi=pmi2"
XPURE_SBATCH="--ntasks-per-node=1 --output=array.log" "$root/slurm/array.sh" 3 run.yaml --output array/out
await queue_is_empty
grep "realisations: 0 computed, 320 from the cache" array.log
same_as_direct array

# The warning comes 60 s before the limit, so cutting the limit to a minute brings it on early.
# Pausing the ranks keeps the job from finishing before Slurm next looks at its limits.
job=$(sbatch --parsable "${small[@]}" --output=requeue.log "$root/slurm/run.sbatch" run.yaml --output requeue/out)
await has_realisations requeue
scancel --signal=STOP "$job.0"
scontrol update JobId="$job" TimeLimit=1
await grep -q requeueing requeue.log
scontrol update JobId="$job" TimeLimit=60
await queue_is_empty
grep -c "on 2 rank" requeue.log | grep -x 2
grep -E "realisations: [0-9]+ computed, [1-9][0-9]* from the cache" requeue.log
same_as_direct requeue
echo "All Slurm trials passed."
