"""Predicts runs on large clusters from traced runs on this machine, which has few cores.

The traces give each stage's work along its critical path, and its traffic. Both are fitted in
Nside and the number of ranks, and the traffic is priced with a measured network. It needs root.
"""

import json
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from common import (
    XPURE,
    logged_seconds,
    mpirun,
    on_nodes,
    output_of,
    peak_gb,
    write_config,
)
from scale import survey

# isort: split
import numpy as np
from scipy.optimize import nnls

HERE = Path(__file__).parent
FITTED = [(nside, ranks) for nside in (256, 512, 1024) for ranks in (1, 4, 16)] + [(512, 64)]
HELD_OUT = 2048, 16
ONE_MAP = "Other", "Inputs", "Windows", "Coupling", "Observed maps"
REALISATION = "Monte Carlo"
QUANTITIES = "seconds", "sent", "to_lead", "all_to_alls", "meetings"
SENDS = np.array([0, 1, 1, 1, 1])  # which of the terms: nothing that is sent grows as n^3

# The cluster that is assumed.
RANKS_ON_NODE, NODE_BYTES_PER_SECOND, RANK_GB = 64, 100e9 / 8, 4
REALISATIONS = 1000

Trace = dict[str, np.ndarray]  # the quantities of each stage


class Network(NamedTuple):
    bytes_per_second: float
    latency: float

    def seconds(self, traffic: np.ndarray, ranks: int) -> float:
        """A rank shares its node's link. It sends to all in an all-to-all, and meets in a tree."""
        sent, to_lead, all_to_alls, meetings = traffic
        shared = min(self.bytes_per_second, NODE_BYTES_PER_SECOND / min(ranks, RANKS_ON_NODE))
        messages = 2 * (ranks - 1) * all_to_alls + 2 * np.log2(ranks) * meetings
        return sent / shared + to_lead / self.bytes_per_second + messages * self.latency


def terms(nside: int, ranks: int) -> np.ndarray:
    """Legendre sums; pixels; the many short rings of a polar zone; what is not spread; fixed."""
    n = nside / 1024
    return np.array([n**3 / ranks, n**2 / ranks, n**2 / np.sqrt(ranks), n**2, 1])


@cache
def config_of(folder: Path, nside: int) -> dict:
    """Its files are written once."""
    settings = {"simulations": {"count": 1}, "parallel": {"ranks_per_task": "all"}}
    return survey(folder, nside, "wide", plots=False, **settings)


def trace(folder: Path, nside: int, ranks: int) -> Trace:
    """A step lasts as long as its slowest rank takes. All that goes to the lead adds up."""
    path = write_config(folder / f"{nside}x{ranks}", config_of(folder, nside))
    output_of(*mpirun(ranks), sys.executable, HERE / "traced_run.py", path)
    steps = [json.loads(path.with_name(f"steps{n}.json").read_text()) for n in range(ranks)]
    values = np.array([[[step[q] for q in QUANTITIES] for step in own] for own in steps])
    critical = np.where(np.array(QUANTITIES) == "to_lead", values.sum(axis=0), values.max(axis=0))
    stages = np.array([step["stage"] for step in steps[0]])
    found = {stage: critical[stages == stage].sum(axis=0) for stage in (*ONE_MAP, REALISATION)}
    seconds, sent, to_lead, all_to_alls, _ = sum(found.values())
    print(
        f"Nside {nside} on {ranks}: {seconds:.1f} s of work; a rank sends {sent / 1e6:.0f} MB in "
        f"{all_to_alls:.0f} all-to-alls; the lead gets {to_lead / 1e6:.0f} MB"
    )
    return found


class Model:
    def __init__(self, traces: dict[tuple[int, int], Trace], network: Network) -> None:
        self.network, self.fits = network, {}
        design = np.array([terms(*size) for size in traces])
        for stage in (*ONE_MAP, REALISATION):
            work, *traffic = np.transpose([own[stage] for own in traces.values()])
            fits = [self._fit(design, work), *(self._fit(design * SENDS, own) for own in traffic)]
            self.fits[stage] = np.array(fits)

    @staticmethod
    def _fit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
        """In relative errors, over the runs that have any: one rank sends nothing."""
        if not (kept := values > 0).any():
            return np.zeros(design.shape[1])
        return nnls(design[kept] / values[kept, None], np.ones(kept.sum()))[0]

    def seconds(self, stages: tuple[str, ...], nside: int, ranks: int) -> np.ndarray:
        """Of work, and of communication."""
        work, *traffic = sum(self.fits[stage] for stage in stages) @ terms(nside, ranks)
        return np.array([work, self.network.seconds(np.array(traffic), ranks) * (ranks > 1)])

    def realisations(self, nside: int, ranks: int, gb: float) -> tuple[np.ndarray, int]:
        """In the quickest teams that fit a task of `gb`, which read the inputs again."""
        sizes = [2**k for k in range(ranks.bit_length()) if gb / 2**k <= RANK_GB]
        times = {
            size: np.ceil(REALISATIONS * size / ranks) * self.seconds((REALISATION,), nside, size)
            + self.seconds(("Inputs",), nside, size) * (size < ranks)
            for size in sizes
        }
        best = min(times, key=lambda size: times[size].sum())
        return times[best], best


def check(model: Model, folder: Path) -> None:
    """Against two runs that the fit has not seen."""
    stages = *ONE_MAP, REALISATION
    trace(folder, *HELD_OUT)
    print(f"  its work is predicted as {model.seconds(stages, *HELD_OUT)[0]:.1f} s")
    path = write_config(folder / "real", config_of(folder, 1024))
    real = logged_seconds(output_of(*on_nodes(2), *XPURE, "run", path))
    predicted = model.seconds(stages, 1024, 2).sum()
    print(f"Nside 1024 on 2 nodes: {real:.1f} s by the clock, predicted {predicted:.1f} s")


def predict(model: Model, gb_at_1024: float) -> None:
    print("PREDICTION, in seconds, with the share of communication")
    for nside in (4096, 8192):
        for ranks in (64, 256, 1024, 4096):
            one = model.seconds(ONE_MAP, nside, ranks)
            many, size = model.realisations(nside, ranks, gb_at_1024 * (nside / 1024) ** 2)
            print(
                f"Nside {nside} on {ranks}: one map {one.sum():.0f} ({one[1] / one.sum():.0%}); "
                f"{REALISATIONS} realisations {many.sum():.0f} ({many[1] / many.sum():.0%}), "
                f"in teams of {size}"
            )


def main(folder: Path) -> None:
    measured = output_of(*on_nodes(2), sys.executable, HERE / "network.py")
    network = Network(*map(float, measured.split()[:2]))
    print(f"TCP: {network.bytes_per_second / 1e9:.2f} GB/s, {network.latency * 1e6:.0f} us")
    model = Model({size: trace(folder, *size) for size in FITTED}, network)
    print("coefficients of n^3/P, n^2/P, n^2/sqrt(P), n^2 and 1, with n = Nside / 1024")
    for stage, (seconds, sent, *_) in model.fits.items():
        print(f"  {stage}: seconds {seconds.round(2)}, MB sent {(sent / 1e6).astype(int)}")
    check(model, folder)
    predict(model, peak_gb((folder / "1024x1/out/run.log").read_text()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
