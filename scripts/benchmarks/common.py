"""What the benchmarks share. Import it first: it holds every library to one thread."""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import multiprocessing  # noqa: E402
import re  # noqa: E402
import subprocess  # noqa: E402
import sys  # noqa: E402
import tempfile  # noqa: E402
import time  # noqa: E402
from collections.abc import Callable, Mapping  # noqa: E402
from concurrent.futures import ProcessPoolExecutor  # noqa: E402
from pathlib import Path  # noqa: E402
from typing import Any  # noqa: E402

import yaml  # noqa: E402

ROOT = Path(__file__).resolve().parents[2]
XPURE = sys.executable, "-m", "xpure"


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest of the times, in seconds, and the result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    return min(times), result


def in_new_process(function: Callable, *arguments: object) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def run_cases(cases: Mapping[str, Callable], *arguments: object) -> None:
    """Those that the command line names, or all, each with an empty folder."""
    for name in sys.argv[1:] or cases:
        with tempfile.TemporaryDirectory() as scratch:
            cases[name](Path(scratch), *arguments)


def edges_of(lmax: int, width: int = 40) -> list[int]:
    return [2, *range(lmax + 1, 10, -width)[::-1]]


def unit_transform() -> float:
    """U: the seconds of one full-sky spin-2 ducc0 transform at Nside 512, lmax 1535."""
    import ducc0
    import numpy as np

    base = ducc0.healpix.Healpix_Base(512, "RING")
    maps = np.random.default_rng(0).normal(size=(2, base.npix()))
    rings = base.sht_info()
    times = [
        timed(lambda: ducc0.sht.adjoint_synthesis(map=maps, spin=2, lmax=1535, **rings))[0]
        for _ in range(11)
    ]
    return float(np.median(times))  # runs are compared by their mean time, not their best


def mpirun(ranks: int) -> list[str]:
    return ["mpirun", "-n", str(ranks)] if ranks > 1 else []


def on_nodes(count: int) -> list[object]:
    """In the place of mpirun. It needs root."""
    return [ROOT / "scripts" / "cluster" / "on_nodes.sh", count]


def output_of(*words: object) -> str:
    """With this Python's own mpirun first on the path."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PATH": path}
    command = list(map(str, words))
    return subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE, text=True).stdout


def write_config(folder: Path, config: dict[str, Any]) -> Path:
    """In a new folder, so that the cache is empty."""
    folder.mkdir(parents=True)
    (folder / "run.yaml").write_text(yaml.safe_dump(config | {"output": "out"}))
    return folder / "run.yaml"


def run_xpure(folder: Path, config: dict[str, Any], *options: str, ranks: int = 1) -> str:
    """The log."""
    return output_of(*mpirun(ranks), *XPURE, "run", write_config(folder, config), *options)


def stage_seconds(log: str, title: str) -> float:
    return float(re.findall(rf"^{title}\n(?:  .*\n)*?  done in ([\d.]+) s", log, re.M)[0])


def logged_seconds(log: str) -> float:
    return float(re.findall(r"Finished in ([\d.]+) s", log)[0])


def peak_gb(log: str) -> float:
    return float(re.findall(r"at most ([\d.]+) GB a rank", log)[0])


def estimate_gb(log: str) -> float:
    return float(re.findall(r"memory: about ([\d.]+) GB a rank", log)[0])
