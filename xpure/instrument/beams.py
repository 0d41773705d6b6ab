"""Gaussian beams."""

import numpy as np

from xpure.arrays import Spectra


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> Spectra:
    """Return b_l = exp(-l (l + 1) sigma^2 / 2), for T, E and B alike: (3, lmax + 1)."""
    ell = np.arange(lmax + 1)
    variance = np.radians(fwhm_arcmin / 60) ** 2 / (8 * np.log(2))
    return np.tile(np.exp(-ell * (ell + 1) * variance / 2), (3, 1))
