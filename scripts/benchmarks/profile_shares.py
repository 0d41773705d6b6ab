"""Where the time of "maps to band powers" goes, from native stack samples taken by py-spy."""

import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from common import edges_of
from peers import write_inputs
from rivals import with_xpure

# isort: split
import numpy as np

NSIDE = 512
LIBRARIES = {"ducc0": ("ducc0",), "BLAS": ("openblas", "gemm")}


def profile(folder: Path) -> Counter:
    spy, stacks = Path(sys.executable).with_name("py-spy"), folder / "stacks.txt"
    options = ["record", "--native", "--rate", "25", "--format", "raw", "--output", stacks]
    subprocess.run([spy, *options, "--", sys.executable, __file__, folder], capture_output=True)
    counts: Counter = Counter()
    for line in stacks.read_text().splitlines():
        stack, samples = line.rsplit(" ", 1)
        if "with_xpure" in stack and "importlib" not in stack:
            inside = (name for name, marks in LIBRARIES.items() if any(m in stack for m in marks))
            counts[next(inside, "NumPy and Python")] += int(samples)
    return counts


if __name__ == "__main__":
    if len(sys.argv) > 1:
        window, maps = (np.load(Path(sys.argv[1]) / name) for name in ("window.npy", "maps.npy"))
        with_xpure(window, maps, edges_of(3 * NSIDE - 1))
        sys.exit()
    for shape in ("cap", "wide"):
        with tempfile.TemporaryDirectory() as scratch:
            write_inputs(Path(scratch), NSIDE, shape)
            shares = profile(Path(scratch))
        parts = ", ".join(f"{name} {n / shares.total():.0%}" for name, n in shares.most_common())
        print(f"{shape}{NSIDE}, {shares.total()} samples: {parts}")
