"""The stochastic trace beside Monte Carlo on 10% of the sky: agreement, and error at equal CPU."""

import tempfile
from pathlib import Path

from common import run_xpure, stage_seconds

# isort: split
import numpy as np
from astropy.io import fits

REALISATIONS, PROBES = 4000, 60
CONFIG = {
    "nside": 64,
    "bins": {"lmin": 8, "width": 15},
    "mask": {"cap": {"radius_deg": 36.87}},
    "windows": {
        "standard": {"kind": "analytic", "length_arcmin": 300},
        "pure": {"kind": "optimal"},
    },
    "maps": {"A": {"beam": {"fwhm_arcmin": 60}, "noise": {"uK_arcmin": 3}}},
    "theory": {"name": "planck2018", "r": 0.01},
    "simulations": {"count": REALISATIONS},
    "covariance": {"probes": PROBES},
    "plots": False,
}


def main(folder: Path) -> None:
    log = run_xpure(folder, CONFIG)
    path = folder / "out" / "hybrid"
    trace, error = (
        fits.getdata(path / "covariance.fits", name) for name in ("TRACE", "TRACE_ERROR")
    )
    samples = fits.getdata(path / "simulations.fits").reshape(REALISATIONS, -1).astype(float)
    samples -= samples.mean(axis=0)
    sampled = samples.T @ samples / (REALISATIONS - 1)
    per_realisation = samples.T**2 @ samples**2 / REALISATIONS - sampled**2
    pulls = ((trace - sampled) / np.sqrt(per_realisation / REALISATIONS + error**2))[
        np.triu_indices(len(trace))
    ]
    print(
        f"{len(pulls)} elements against {REALISATIONS} realisations: pulls have an rms of "
        f"{pulls.std():.2f}, at most {np.abs(pulls).max():.1f}"
    )
    price = (
        stage_seconds(log, "Stochastic trace")
        / PROBES
        / (stage_seconds(log, "Monte Carlo") / REALISATIONS)
    )
    worth = per_realisation / (error**2 * PROBES)
    print(f"one probe costs {price:.0f} realisations")
    for where, values in (("on", np.diag(worth)), ("off", worth[np.triu_indices(len(worth), 1)])):
        gain = np.median(values) / price
        print(
            f"{where} the diagonal it is worth {np.median(values):.0f} (median; least "
            f"{values.min():.0f}): {gain:.1f}x less variance at equal CPU"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch) / "trace")
