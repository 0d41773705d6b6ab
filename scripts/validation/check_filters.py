"""The bias of filtered skies under each way to correct them, for a sky unlike the theory.

Usage: check_filters.py [TOAST_FOLDER]. The folder has toast_obs_matrix.npz and
toast_filtered_cov.fits, at Nside 32. Skies are drawn and filtered by the code of the tests.
"""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "support"))

import healpy as hp
import numpy as np
from filtered_skies import Scan, bias_in_sigma, ring_scan, toast_scan
from running import SIX, cli, write_config

import xpure

SKIES, SETS = 1000, 100


def power_laws(scan: Scan) -> np.ndarray:
    """Sets of pure T, E and B, as SOOPERCOOL draws them."""
    nside, fwhm = scan.config["nside"], scan.config["maps"]["A"]["beam"]["fwhm_arcmin"]
    beam = hp.gauss_beam(np.radians(fwhm / 60), 3 * nside - 1)
    np.random.seed(1)  # noqa: NPY002  (healpy draws from it)
    drawn = (hp.synalm((np.arange(3 * nside) + 10.0) ** -2 * beam**2) for _ in range(SETS))
    return np.array([[hp.alm2map(np.outer(x, alm), nside) for x in np.eye(3)] for alm in drawn])


def own_inputs(scan: Scan) -> np.ndarray:
    with tempfile.TemporaryDirectory() as name:
        config = write_config(Path(name), scan.config)
        cli("filter-inputs", config, "--output", name, "--count", SETS)
        paths = [[f"{name}/pure{x}_{n:04d}.fits" for x in "TEB"] for n in range(SETS)]
        return np.array([[hp.read_map(path, field=None) for path in own] for own in paths])


def check(title: str, scan: Scan) -> None:
    def by_maps(inputs: np.ndarray) -> dict[str, Any]:
        outputs = np.array([[scan.apply(maps) for maps in own] for own in inputs])
        own = {"simulations": {"input": inputs, "output": outputs}}
        return scan.with_keys(filter=own, noise=noise)

    (skies, truth), rng = scan.skies(SKIES, seed=1), np.random.default_rng(2)
    noise_maps = np.array([scan.noise(rng) for _ in range(SKIES)], np.float32)
    noise = scan.config["maps"]["A"]["noise"] | {"simulations": noise_maps}
    configs = {
        "no correction": lambda: scan.with_keys(noise=noise),
        "band by band, power laws": lambda: by_maps(power_laws(scan)),
        "filter-inputs, with mixing": lambda: by_maps(own_inputs(scan)),
        "probes": lambda: scan.with_keys(filter=scan.filter),
        "exact": lambda: scan.with_keys(filter=scan.filter) | {"coupling": {"precision": 0}},
    }
    print(f"\n{title}: the largest |bias| / sigma over the bands, +- {SKIES**-0.5:.2f}")
    for name, make in configs.items():
        config = make()
        config["maps"]["A"]["simulations"] = skies
        bias = np.abs(bias_in_sigma(xpure.analyse(config), truth)).max(axis=1)
        print(f"{name:28}", *(f"{s} {b:5.2f}" for s, b in zip(SIX, bias)), sep="  ", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        check("TOAST", toast_scan(Path(sys.argv[1]).resolve()))
    check("Ring polynomial", ring_scan(64, 16, [20, 40, 60, 80, 100, 120]))
