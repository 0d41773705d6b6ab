"""One map on 60% of the sky, from FITS files to band powers, shared by a team of ranks.

Usage: teams.py [CASE ...], of speed and nodes. The default is both; nodes needs root.
"""

import re
from concurrent.futures import ThreadPoolExecutor
from itertools import count, product
from pathlib import Path

from common import (
    XPURE,
    logged_seconds,
    on_nodes,
    output_of,
    peak_gb,
    run_cases,
    run_xpure,
    timed,
    write_config,
)
from scale import report_memory, survey

# isort: split
import numpy as np

import xpure

ROUNDS = 5


def speed(folder: Path) -> None:
    """By turns. Two jobs that share nothing show the machine's own limit."""
    config, numbers = survey(folder, 1024, "wide", plots=False), count()

    def seconds(ranks: int, jobs: int) -> np.ndarray:
        """Of whole processes, and as their logs count them, without Python's start."""
        folders = [folder / str(next(numbers)) for _ in range(jobs)]
        with ThreadPoolExecutor(jobs) as pool:
            whole, logs = timed(
                lambda: [*pool.map(lambda own: run_xpure(own, config, ranks=ranks), folders)]
            )
        return np.array([whole, max(map(logged_seconds, logs))])

    ratios = []
    for _ in range(ROUNDS):
        one, team, apart = seconds(1, 1), seconds(2, 1), seconds(1, 2)
        print(f"1 rank {one[0]:.1f} s, 2 ranks {team[0]:.1f} s, two jobs {apart[0]:.1f} s")
        ratios.append([*(one / team), *(2 * one / apart)])
    titles = product(("2 ranks", "two independent jobs"), ("whole processes", "as logged"))
    for (title, span), own in zip(titles, np.transpose(ratios)):
        print(f"{title}, {span}: {np.median(own):.2f}x (from {own.min():.2f} to {own.max():.2f})")


def nodes(folder: Path) -> None:
    config = survey(folder, 2048, "wide")
    one, path = run_xpure(folder / "one", config), write_config(folder / "four", config)
    four = output_of(*on_nodes(4), *XPURE, "run", path)
    report_memory("one node", one)
    report_memory("the largest of four", four)
    sent = sum(map(int, re.findall(r"sent (\d+) bytes", four)))
    print(f"that is {peak_gb(four) / peak_gb(one):.0%}; the network carried {sent / 1e9:.1f} GB")
    ours, theirs = (xpure.load(folder / n / "out").spectra("hybrid", "A") for n in ("four", "one"))
    gaps = (np.abs(ours[s] - theirs[s]).max() / np.abs(theirs[s]).max() for s in ours.colnames)
    print(f"band powers differ by {max(gaps):.0e} of the largest")


CASES = {f.__name__: f for f in (speed, nodes)}

if __name__ == "__main__":
    run_cases(CASES)
