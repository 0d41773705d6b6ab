#!/usr/bin/env bash
# Tries xpure under the lowest versions that pyproject.toml allows, in a throw-away environment.
# The folders that it writes there are then continued under the newest versions.
#
#   scripts/maintenance/try_lowest_versions.sh
#
# PYTHON chooses the interpreter. Take Python 3.11: the lowest versions lack wheels for recent ones.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH

"${PYTHON:-python3}" -m venv environment
export VIRTUAL_ENV=$work/environment PATH=$work/environment/bin:$PATH
python -m pip install --quiet --disable-pip-version-check uv

install() { # RESOLUTION
    uv pip install --upgrade --resolution "$1" --requirements "$root/pyproject.toml" --extra mpich --extra sacc
    uv pip install --no-deps "$root"
}
run() { # CONFIG [OPTION ...]
    mpirun -n 2 xpure run "$@" | tee last.log
}
expect() { # PHRASE, in the log of the last run
    grep --quiet --fixed-strings "$1" last.log || {
        echo "FAILED: the log does not say \"$1\"" >&2
        exit 1
    }
}

install lowest-direct
xpure example quickstart > quickstart.yaml
run quickstart.yaml --set sacc=true
test -s runs/quickstart/report.html

# At Nside 256, a team of two reads the inputs, and then single ranks do. Both scale the noise by a
# sum over the hits, which must agree to the last bit, in whatever order NumPy adds.
python - << 'END'
import healpy as hp
import numpy as np

hp.write_map("hits.fits", np.random.default_rng(1).uniform(1, 3, 12 * 256**2), dtype=float)
END
cat > hits.yaml << 'END'
nside: 256
lmax_signal: 90
bins: {edges: [20, 40, 60]}
mask: {cap: {radius_deg: 35}}
windows:
  standard: &taper {kind: analytic, profile: C2, length_arcmin: 600}
  pure: *taper
maps:
  A: {noise: {uK_arcmin: 3, hits: hits.fits}}
theory: {name: planck2018}
simulations: {count: 8, mock_data: true}
plots: false
END
run hits.yaml
expect "ranks a task: 2 for inputs, windows, coupling, observed; 1 for realisations"

# Without --overwrite, xpure stops at a folder that it does not know for the same run's.
install highest
run quickstart.yaml --set sacc=true --set simulations.count=208
expect "208 realisations"
run hits.yaml --set simulations.count=16
expect "16 realisations"

echo "passed: xpure runs under the lowest versions, and the newest continue its folders"
