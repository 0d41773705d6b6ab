"""What an estimator hands on for one formalism. Statistics and outputs see nothing else of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.sky.model import Sky


@dataclass(frozen=True, eq=False)
class Values:
    """Of one family of spectra. Band powers are (label, band), and free of noise bias.

    `expected` takes skies to their mean band powers. `covariances` are those that the estimator
    knows without realisations. `response_error` is that of the expected band powers, where the
    effect of a filter is not known exactly.
    """

    observed: BandPowers
    simulations: BandPowers | None
    expected: Callable[[Sequence[Sky]], BandPowers]
    covariances: Mapping[str, Reals] = field(default_factory=dict)
    covariance_errors: Mapping[str, Reals] = field(default_factory=dict)
    response_error: Reals | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """`families` are those of the survey's pairing, whose pairs come first.

    `noise` is the bias in each tracer's mean map. `windows` and `conditions` go by pair.
    """

    data_vectors: Sequence[Values]
    noise: BandPowers
    sky_fractions: BandPowers
    windows: Mapping[str, Callable[[], Spectra]]
    conditions: Mapping[str, float]

    @property
    def pairs(self) -> Values:
        return self.data_vectors[0]
