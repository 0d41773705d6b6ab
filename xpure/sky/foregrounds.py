"""Galactic dust and synchrotron: their spectra in l, and their emission in frequency.

Frequencies are in GHz, and all emission is a Rayleigh-Jeans temperature.
"""

import numpy as np
from scipy import constants

from xpure.arrays import Reals, Spectra
from xpure.sky.theory import cl_from_dl

CMB_KELVIN = 2.7255
KELVIN_PER_GHZ = constants.h * 1e9 / constants.k
PIVOT_MULTIPOLE = 80


def power_law(amplitude: float, alpha: float, lmax: int) -> Spectra:
    """Return C_l from l = 0, for D_l = amplitude (l / 80)^alpha from l = 2."""
    ell = np.arange(2, lmax + 1)
    return cl_from_dl(np.pad(amplitude * (ell / PIVOT_MULTIPOLE) ** alpha, (2, 0)))


def cmb_emission(frequency: Reals) -> Reals:
    """Return the emission of a unit fluctuation of the CMB's temperature."""
    half = KELVIN_PER_GHZ * frequency / (2 * CMB_KELVIN)
    return (half / np.sinh(half)) ** 2


def dust_emission(frequency: Reals, beta: float, kelvin: float) -> Reals:
    """Return the emission of a modified black body of index `beta`, up to a factor."""
    return frequency ** (beta + 1) / np.expm1(KELVIN_PER_GHZ * frequency / kelvin)


def synchrotron_emission(frequency: Reals, beta: float) -> Reals:
    """Return the emission of a power law of index `beta`, up to a factor."""
    return frequency**beta


def correlated(first: Spectra, second: Spectra, correlation: float) -> Spectra:
    """Return the cross-spectra (3, 3, l) of two components: TT, EE and BB alone, as in BBPower."""
    return correlation * np.eye(3)[..., None] * np.sqrt(np.abs(first * second))
