#!/usr/bin/env bash
# Installs xpure into .venv, then lints, checks types and layers, tests, and runs once on two MPI ranks.
# Arguments go to pytest.
set -euo pipefail
# shellcheck source=scripts/environment.sh
EXTRAS="test" source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"

# Tests start hundreds of processes, which may not be allowed to write bytecode themselves.
python -m compileall -q xpure

ruff check .
ruff format --check .
mypy
lint-imports --no-logo

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mpirun -n 2 xpure run configs/quickstart.yaml --output "$scratch/smoke" --set nside=32 \
    --set 'bins={lmin: 10, width: 18}' --set windows.standard.length_arcmin=300 \
    --set simulations.count=16 --set 'formalisms=[hybrid]'
test -s "$scratch/smoke/hybrid/spectra.fits"

pytest -q -n 2 --dist loadfile "$@"
