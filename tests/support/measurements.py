"""A run with thousands of realisations, on which covariances, null tests and angles are tried."""

import numpy as np
from running import PATCH_CONFIG, TAPER, read, run, stack, write_table

from xpure.inference.measurement import Measurement
from xpure.names import Label

COUNT = 2000


def run_reference(folder):
    """A parity-conserving sky under uneven noise and per-band windows: config and output."""
    hits = write_table(folder / "hits.fits", {"HITS": 1 + 3 * np.linspace(0, 1, 12288) ** 2})
    config = PATCH_CONFIG | {
        "maps": {"A": {"beam": {"fwhm_arcmin": 120}, "noise": {"uK_arcmin": 2, "hits": hits}}},
        "windows": {"standard": TAPER},
    }
    return config, run(
        folder, config | {"simulations": {"count": COUNT}, "covariance": {"probes": 30}}
    )


def measurement_of(out, realisations=None):
    """With the trace covariance, or with that of some realisations."""
    index = read(out, "covariance", "INDEX")
    covariances = {
        name: np.array(read(out, "covariance", name), float) for name in ("TRACE", "FISHER")
    }
    if realisations is not None:
        covariances["MONTE_CARLO"] = np.cov(realisations.reshape(len(realisations), -1).T)
    expected = stack(read(out, "summary"), "_EXPECTED")
    labels = tuple(Label(pair, spectrum) for pair, spectrum, band in index if band == 0)
    source = "TRACE" if realisations is None else "MONTE_CARLO"
    return Measurement(
        labels,
        expected,
        np.ones(6, bool),
        expected,
        realisations,
        covariances,
        source,
        None if realisations is None else len(realisations),
    )
