"""Optimised windows on a hit map at Nside 256: their time, and what sharing them costs in BB.

Usage: windows.py HITS
"""

import re
import sys
import tempfile
from pathlib import Path

from common import peak_gb, run_xpure, stage_seconds, unit_transform

# isort: split
import numpy as np

import xpure


def survey(hits: str, per_set: int | str) -> dict:
    noise = {"uK_arcmin": 2.6, "hits": hits, "depth_at": "most_hits"}
    return {
        "nside": 256,
        "bins": {"edges": list(range(30, 301, 10))},
        "convert": {"nside": True},
        "mask": {"footprint": hits},
        "windows": {"pure": {"kind": "optimal", "bands_per_set": per_set}},
        "maps": {"A": {"fields": "QU", "beam": {"fwhm_arcmin": 30}, "noise": noise}},
        "theory": "planck2018",
        "simulations": {"count": 256},
        "plots": False,
    }


def measure(folder: Path, hits: str, per_set: int | str) -> np.ndarray:
    """The BB errors. Both runs have the same realisations, so their ratio has little noise."""
    before = unit_transform()
    log = run_xpure(folder, survey(hits, per_set), "--threads", "1")
    unit = (before + unit_transform()) / 2
    costs = (f"{s} {stage_seconds(log, s) / unit:.0f} U" for s in ("Windows", "Coupling"))
    print(f"bands_per_set {per_set}, U = {unit:.2f} s:", *costs, f"{peak_gb(log)} GB", sep="  ")
    print(*re.findall(r"^  (?:windows: about|optimised in).*", log, re.M), sep="\n", flush=True)
    return np.array(xpure.load(folder / "out").summary("hybrid", "A")["BB_STD"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        hits = str(Path(sys.argv[1]).resolve())
        shared, own = (measure(Path(scratch) / str(n), hits, n) for n in ("auto", 1))
    print("BB errors of auto over those of one set for each band:", (shared / own).round(3))
