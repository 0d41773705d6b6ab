"""What an estimator hands on for one formalism. Statistics and outputs see nothing else of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from xpure.arrays import BandPowers, Reals, Spectra


@dataclass(frozen=True, eq=False)
class Estimate:
    """Band powers are (spectra of all pairs, band), and free of noise bias.

    `expected` takes the C_l of skies, (..., 3, 3, l), to their mean band powers. `covariances` are
    those that the estimator knows without realisations. `windows` and `conditions` go by pair.
    """

    observed: BandPowers
    simulations: BandPowers | None
    covariances: Mapping[str, Reals]
    covariance_errors: Mapping[str, Reals]
    sky_fractions: BandPowers
    expected: Callable[[Spectra], BandPowers]
    windows: Mapping[str, Callable[[], Spectra]]
    conditions: Mapping[str, float]
