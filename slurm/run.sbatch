#!/bin/bash
# One xpure run on several nodes, requeued at its time limit until it is done.
#
#   sbatch [--nodes=N ...] slurm/run.sbatch CONFIG [xpure run options]
#
# Activate the environment that holds xpure, and load your site's MPI, before submitting.
# XPURE_LAUNCHER replaces srun, as in XPURE_LAUNCHER="srun --mpi=pmi2" or XPURE_LAUNCHER=mpirun.
# In a job array, each task computes its share of the realisations; see array.sh.
#
#SBATCH --job-name=xpure
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append

set -uo pipefail

if [[ $# -lt 1 ]]; then
    echo "usage: sbatch [sbatch options] run.sbatch CONFIG [xpure run options]" >&2
    exit 2
fi

requeue() {
    # The bound stops a job whose time limit is too short to finish any piece of work.
    if (( ${SLURM_RESTART_COUNT:-0} < ${XPURE_MAX_RESTARTS:-20} )); then
        echo "Time limit near: requeueing. Finished work is in the cache."
        job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
        scontrol requeue "${job:-$SLURM_JOB_ID}"
    else
        echo "Requeued too often. Submit again with a longer --time." >&2
    fi
}
trap requeue USR1

if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    set -- "$@" --part "$SLURM_ARRAY_TASK_ID/${XPURE_PARTS:-$SLURM_ARRAY_TASK_COUNT}"
fi
# A job submitted from inside a step, such as an `srun --pty` shell, inherits that step's
# variables. Its CPU binding would make srun fail here, and its PMI would mislead MPI.
if [[ -n ${SLURM_STEP_ID:-} ]]; then
    unset "${!SLURM_STEP@}" "${!SLURM_PTY_@}" "${!SLURM_CPU_BIND@}" PMI_{FD,JOBID,RANK,SIZE}
fi
# One of these is inherited from a submitting job, and srun refuses to start with both.
if [[ -n ${SLURM_MEM_PER_NODE:-} && -n ${SLURM_MEM_PER_CPU:-} ]]; then
    unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU
fi
read -ra launcher <<< "${XPURE_LAUNCHER:-srun}"
if [[ ${launcher[*]} == *srun* ]]; then
    # Some versions of srun do not inherit --cpus-per-task.
    export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
else
    # mpirun starts one daemon a node with srun, and all its ranks would get that one task's share.
    unset SRUN_CPUS_PER_TASK
fi
# If a rank dies while MPI starts, the others would wait for it until the time limit.
export SLURM_KILL_BAD_EXIT=1

# MPICH 5 names its shared memory after the job and step, and a killed step leaves it behind.
# Empty steps give each restart a step number of its own.
for _ in $(seq "${SLURM_RESTART_COUNT:-0}"); do
    srun --nodes=1 --ntasks=1 true
done

# The shell runs a trap only while it waits, so the job goes into the background.
"${launcher[@]}" xpure run "$@" &
pid=$!
while true; do
    wait "$pid"
    status=$?
    kill -0 "$pid" 2> /dev/null || exit "$status"
done
