"""The quadratic estimator on one thread: beside qube-qml, at Nside 32, and on the paper's cap.

Usage: quadratic.py [CASE ...], of qube, half and cap. The default is all.
"""

from pathlib import Path
from typing import Any

from common import (
    ROOT,
    estimate_gb,
    in_new_process,
    peak_gb,
    run_cases,
    run_xpure,
    timed,
    unit_transform,
)

# isort: split
import healpy as hp
import numpy as np
import yaml

import xpure
from xpure.parallel.resources import peak_memory
from xpure.sky.theory import built_in

EDGES, NOISE = [2, 5, 8, 12, 20, 32, 48], 2.2


def half_sky(nside: int) -> dict[str, Any]:
    """Q and U north of the equator, with a beam of about a pixel."""
    own = {"fields": "QU", "beam": {"fwhm_arcmin": 240 * 16 / nside}, "noise": {"uK_arcmin": NOISE}}
    return {
        "nside": nside,
        "formalisms": ["quadratic"],
        "quadratic": {"nside": nside},
        "bins": {"edges": EDGES},
        "pixel_window": False,
        "mask": {"cap": {"lat_deg": 90, "radius_deg": 89.9}},
        "maps": {"A": own},
        "theory": {"name": "planck2018", "r": 0},
        "simulations": {"mock_data": True},
        "plots": False,
    }


def with_xpure(nside: int) -> np.ndarray:
    config = half_sky(nside) | {"bins": {"edges": EDGES, "weighting": "Cl"}}
    table = xpure.analyse(config, threads=1).spectra("quadratic", "A")
    return np.array([table[f"{name}_ERR"] for name in ("EE", "BB", "EB")])


def with_qube(nside: int) -> np.ndarray:
    """Its Fisher matrix, and then the band powers of one map, as xpure gives both."""
    from qube import Fisher, Spectra

    lmax, inside = 3 * nside - 1, hp.pix2vec(nside, np.arange(12 * nside**2))[2] > 1e-3
    sky = built_in("planck2018", 0)[..., : lmax + 1]
    cls = {"EE": sky[1, 1], "BB": sky[2, 2], "EB": sky[1, 2]}
    settings = {"nside": nside, "spins": [2], "labels": ["E", "B"], "physical_labels": ["Q", "U"]}
    settings |= {"lmax": EDGES[-1] - 1, "lmax_signal": lmax, "feedback": 0, "apply_pixwin": False}
    settings |= {"bin_lmins": EDGES[:-1], "bin_lmaxs": [edge - 1 for edge in EDGES[1:]]}
    settings |= {"smoothing_type": "file", "nsims": 1}
    fisher = Fisher(
        settings,
        mask=np.c_[inside, inside].astype(float),
        noise_cov1=np.eye(2 * inside.sum()) * (NOISE / hp.nside2resol(nside, arcmin=True)) ** 2,
        cls_data=cls,
        fiducial_cls=cls,
        beam=np.tile(hp.gauss_beam(np.radians(4 * 16 / nside), lmax), (3, 1)),
    )
    fisher.run()
    data = np.random.default_rng(0).normal(size=(2 * inside.sum(), 1))
    spectra = Spectra(settings, fisher=fisher, maps1=data)
    spectra.run()
    spectra.get_power_spectra()
    return np.sqrt(np.diag(np.linalg.inv(fisher.get_fisher_matrix()))).reshape(3, -1)


def measure(code: Any, nside: int) -> tuple[float, float, np.ndarray]:
    """Seconds, peak GB and errors. Imports are not timed."""
    __import__("qube" if code is with_qube else "xpure.api.runs")
    seconds, errors = timed(lambda: code(nside))
    return seconds, peak_memory() / 1e9, errors


def qube(folder: Path, unit: float) -> None:
    ours, theirs = (in_new_process(measure, code, 16) for code in (with_xpure, with_qube))
    for name, (seconds, peak, _) in {"xpure": ours, "qube": theirs}.items():
        print(f"{name}: {seconds:.1f} s, {peak:.2f} GB")
    print(f"{theirs[0] / ours[0]:.1f} times faster, in {ours[1] / theirs[1]:.2f} of the memory")
    print(f"errors differ by at most {np.abs(ours[2] / theirs[2] - 1).max():.1e}")


def whole_run(folder: Path, unit: float, config: dict[str, Any]) -> None:
    seconds, log = timed(lambda: run_xpure(folder / "run", config, "--threads", "1"))
    print(*(line for line in log.splitlines() if "values" in line), sep="\n")
    print(f"{seconds:.0f} s, {seconds / unit:.0f} U; {peak_gb(log)} GB (plan {estimate_gb(log)})")


def half(folder: Path, unit: float) -> None:
    whole_run(folder, unit, half_sky(32))


def cap(folder: Path, unit: float) -> None:
    """The hybrid errors are those of its first bands, from 500 realisations."""
    config = yaml.safe_load((ROOT / "configs" / "paper_cap.yaml").read_text()) | {"plots": False}
    keys = {"formalisms": ["quadratic"], "quadratic": {"lmax": 99}, "simulations": {}}
    whole_run(folder, unit, config | keys)
    exact = xpure.load(folder / "run" / "out").summary("quadratic", "sky")["BB_EXACT"]
    hybrid = xpure.analyse(config | {"formalisms": ["hybrid"], "lmax": 179}, threads=1)
    ratios = exact / hybrid.summary("hybrid", "sky")["BB_STD"][: len(exact)]
    print(f"BB errors over the hybrid ones: {np.round(ratios.tolist(), 3)}")


CASES = {case.__name__: case for case in (qube, half, cap)}

if __name__ == "__main__":
    print(f"U = {(unit := unit_transform()):.3f} s")
    run_cases(CASES, unit)
