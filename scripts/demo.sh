#!/usr/bin/env bash
# Installs xpure into .venv and runs the quick start on two ranks.
set -euo pipefail
# shellcheck source=scripts/environment.sh
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"

mpirun -n 2 xpure run configs/quickstart.yaml "$@"
echo "Open report.html in that folder. To use xpure yourself: source $root/.venv/bin/activate"
