"""Where the time goes, from native stack samples taken by py-spy.

Usage: profile_shares.py HITS
"""

import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from common import ROOT, edges_of
from peers import CASES, write_inputs
from rivals import Job, with_xpure
from windows import survey

# isort: split
import numpy as np
import yaml

LIBRARIES = {"ducc0": ("ducc0",), "BLAS": ("openblas", "gemm")}


def profile(folder: Path, words: list[object], works: dict[str, str]) -> None:
    """`works` are named by a function on the stack."""
    spy, stacks = Path(sys.executable).with_name("py-spy"), folder / "stacks.txt"
    options = ["record", "--native", "--rate", "25", "--format", "raw", "--output", stacks]
    subprocess.run([spy, *options, "--", sys.executable, *map(str, words)], capture_output=True)
    for work, function in works.items():
        counts: Counter = Counter()
        for stack, samples in (line.rsplit(" ", 1) for line in stacks.read_text().splitlines()):
            if f"{function} (" in stack and "importlib" not in stack:
                inside = (k for k, marks in LIBRARIES.items() if any(m in stack for m in marks))
                counts[next(inside, "NumPy and Python")] += int(samples)
        parts = ", ".join(f"{name} {n / counts.total():.0%}" for name, n in counts.most_common())
        print(f"{work}, {counts.total()} samples: {parts}", flush=True)


def more_maps(again: Job, maps: np.ndarray, count: int) -> None:
    for _ in range(count):
        again(maps)


def estimate(folder: Path, nside: int) -> None:
    window, maps = (np.load(folder / name) for name in ("window.npy", "maps.npy"))
    count = 1 if np.mean(window > 0) > 0.1 else 8 * 512 // nside
    for _ in range(count):
        again = with_xpure(window, maps, edges_of(3 * nside - 1))[1]
    more_maps(again, maps, 5 * count)


def whole_run(folder: Path, config: dict, works: dict[str, str]) -> None:
    (folder / "run.yaml").write_text(yaml.safe_dump(config | {"output": "out", "plots": False}))
    profile(folder, ["-m", "xpure", "run", folder / "run.yaml", "--threads", "1"], works)


def main(hits: str) -> None:
    for name, (nside, shape) in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            write_inputs(Path(scratch), nside, shape)
            works = {name: "with_xpure", f"{name}, one more map": "more_maps"}
            profile(Path(scratch), [__file__, scratch, nside], works)
    cap = yaml.safe_load((ROOT / "configs" / "paper_cap.yaml").read_text())
    runs = (
        (cap | {"simulations": {"count": 32}}, {"cap, realisations": "monte_carlo"}),
        (survey(hits, "auto") | {"simulations": {}}, {}),
    )
    for (config, works), name in zip(runs, ("cap", "hit map")):
        with tempfile.TemporaryDirectory() as scratch:
            whole_run(Path(scratch), config, works | {f"{name}, windows": "build_design"})


if __name__ == "__main__":
    if len(sys.argv) > 2:
        estimate(Path(sys.argv[1]), int(sys.argv[2]))
    else:
        main(str(Path(sys.argv[1]).resolve()))
