"""The cost of a ring polynomial and of 100 templates, in realisations, on a hit map at Nside 256.

Usage: filters.py HITS [CASE ...], of rings and templates. The default is both.
"""

import re
import sys
import tempfile
from pathlib import Path
from typing import Any

from common import estimate_gb, peak_gb, run_xpure, stage_seconds

# isort: split
import healpy as hp
import numpy as np

NSIDE, REALISATIONS, TEMPLATES = 256, 32, 100


def measure(folder: Path, hits: str, **keys: Any) -> None:
    taper = {"kind": "analytic", "profile": "C2", "length_arcmin": 480, "inverse_noise": True}
    noise = {"uK_arcmin": 2.6, "hits": hits, "depth_at": "most_hits"}
    config = {
        "nside": NSIDE,
        "bins": {"edges": list(range(30, 301, 10))},
        "convert": {"nside": True},
        "mask": {"footprint": hits},
        "windows": {"standard": taper, "pure": taper},
        "maps": {"A": {"beam": {"fwhm_arcmin": 30}, "noise": noise} | keys},
        "theory": "planck2018",
        "simulations": {"count": REALISATIONS},
        "plots": False,
    }
    log = run_xpure(folder / "run", config, "--threads", "1")
    each, seconds = stage_seconds(log, "Monte Carlo"), stage_seconds(log, "Filters and templates")
    print(*re.findall(r"^  (?:filters|templates): .*", log, re.M))
    print(f"  {seconds:.0f} s: {seconds / each * REALISATIONS:.0f} realisations")
    print(f"  peak {peak_gb(log)} GB (plan {estimate_gb(log)})")


def rings(folder: Path, hits: str) -> None:
    measure(folder, hits, filter={"ring_polynomial": 2})


def templates(folder: Path, hits: str) -> None:
    """As red as dust, so that they act on the lowest bands."""
    np.random.seed(1)  # noqa: NPY002  (healpy draws from it)
    power = (np.arange(3 * NSIDE) + 10.0) ** -2.5
    for n in range(TEMPLATES):
        maps = hp.synfast([power, power, power, 0 * power], NSIDE, new=True)
        hp.write_map(folder / f"template_{n}.fits", maps, dtype=np.float32)
    measure(folder, hits, templates=str(folder / "template_*.fits"))


CASES = {case.__name__: case for case in (rings, templates)}

if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            CASES[name](Path(scratch), str(Path(sys.argv[1]).resolve()))
