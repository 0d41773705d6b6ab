"""What an estimator hands on for one formalism. The output tables see nothing else of it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.estimator.bands import Bands


@dataclass(frozen=True, eq=False)
class Values:
    """The band powers (label, reported band) of one data vector, in uK^2, free of noise bias.

    `simulations` have the realisations along a first axis. `expected` is the mean for the theory.
    `covariances`, over (label, band) flattened, are those that the estimator knows without
    realisations, by the names of their images in covariance.fits.
    """

    observed: BandPowers
    simulations: BandPowers | None
    expected: BandPowers | None
    covariances: Mapping[str, Reals] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The `values` of each data vector of the survey, of which the pairs come first.

    `noise` is the bias in each tracer's mean map. `bandpower_windows` computes those of a pair or a
    mean of splits, by its name. `conditions` are those of each pair's coupling.
    """

    bands: Bands
    values: Sequence[Values]
    noise: BandPowers
    sky_fractions: BandPowers
    bandpower_windows: Callable[[str], Spectra]
    conditions: Mapping[str, float]

    def with_covariances(self, covariances: Iterable[Mapping[str, Reals]]) -> "Estimate":
        """Return this estimate with some covariances for each data vector."""
        both = zip(self.values, covariances)
        return replace(self, values=[replace(v, covariances=kinds) for v, kinds in both])
