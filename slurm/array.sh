#!/bin/bash
# Submits a run as three steps: set-up, a job array of realisations, and the merge.
#
#   slurm/array.sh PARTS CONFIG [xpure run options]
#
# XPURE_SBATCH holds sbatch options for every step, as in "--ntasks-per-node=8 --time=30".
set -euo pipefail

if [[ $# -lt 2 || ! $1 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: $0 PARTS CONFIG [xpure run options]" >&2
    exit 2
fi
export XPURE_PARTS=$1
shift
script=$(dirname "${BASH_SOURCE[0]}")/run.sbatch
# Before bash 4.4, `set -u` takes an empty array for an unset one, so this is never empty.
read -ra options <<< "--parsable --nodes=1 --kill-on-invalid-dep=yes ${XPURE_SBATCH:-}"

submit() {
    sbatch "${options[@]}" "$@" | cut -d';' -f1
}

setup=$(submit "$script" "$@" --setup-only)
array=$(submit --dependency="afterok:$setup" --array="0-$((XPURE_PARTS - 1))" "$script" "$@")
# The merge is a plain run: it finds the realisations in the cache, and computes any that are not.
merge=$(submit --dependency="afterok:$setup,afterany:$array" "$script" "$@")
echo "Submitted: set-up $setup, array $array, merge $merge"
