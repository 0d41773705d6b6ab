# shellcheck shell=bash
# Sourced by demo.sh and test.sh: makes .venv, installs xpure there, and activates it.
# EXTRAS names further extras. PYTHON chooses the interpreter of a new .venv.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cd "$root" || exit 1
if [[ ! -x .venv/bin/python ]]; then
    "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
        echo "xpure needs Python 3.11 or later. Name one: PYTHON=python3.12 $0" >&2
        exit 2
    }
    "${PYTHON:-python3}" -m venv .venv
fi
export PATH="$root/.venv/bin:$PATH"

extras=${EXTRAS:-}
if ! command -v mpirun > /dev/null; then
    extras=${extras:+$extras,}mpich
fi
python -m pip install --quiet --disable-pip-version-check --prefer-binary --editable ".${extras:+[$extras]}"

# Open MPI refuses to run as root, as in most containers, unless told twice.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
