"""Chi-square tests of band powers against zero and against the theory."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from xpure.inference.measurement import Measurement
from xpure.inference.weighting import solver
from xpure.names import ODD_PARITY

LOW_PROBABILITY = 0.01  # a test below this counts as failed
SPARE_REALISATIONS = 3  # beyond the number of band powers; with fewer, chi2 has no finite mean


class NullTest(NamedTuple):
    """One row of null_tests.fits."""

    pair: str
    spectra: str
    against: str
    chi2: float
    dof: int
    pte: float


@dataclass
class NullSuite:
    """The `tests` that were made. Others need more realisations, or have a singular covariance."""

    tests: list[NullTest] = field(default_factory=list)
    realisations_needed: int = 0
    singular: list[str] = field(default_factory=list)


def probability(distance: float, dof: int, realisations: int | None) -> tuple[float, float]:
    """Return (chi2, probability to exceed) of a squared Mahalanobis distance.

    With a covariance from N realisations the distance follows Hotelling's T^2, not chi^2. The
    probability is that of T^2, and chi2 is rescaled (Hartlap et al. 2007) so that its mean is dof.
    """
    if realisations is None:
        return distance, float(chdtrc(dof, distance))
    n = realisations
    ratio = distance * (n - dof) / (dof * (n - 1))
    return distance * (n - dof - 2) / (n - 1), float(fdtrc(dof, n - dof, ratio))


def many_fail(tests: Sequence[NullTest]) -> bool:
    """Say whether more fail than by chance, even of tests that share a sky and fail together."""
    clear = sum(test.pte < LOW_PROBABILITY / 10 for test in tests)
    return clear >= max(min(2, len(tests)), len(tests) / 4, 1)


def _hypotheses(
    spectra: Sequence[str], *, is_null: bool, has_theory: bool
) -> Iterator[tuple[list[str], str]]:
    """Yield the spectra of each test, and what they are tested against."""
    odd = [spectrum for spectrum in spectra if spectrum in ODD_PARITY]
    yield from (([spectrum], "zero") for spectrum in (spectra if is_null else odd))
    if len(odd) > 1:
        yield odd, "zero"
    if has_theory:
        yield from (([spectrum], "theory") for spectrum in spectra)


def null_tests(
    measurements: Iterable[Measurement],
    bands: Sequence[int],
    nulls: Container[str] = (),
    biased: Container[str] = (),
) -> NullSuite:
    """Test these bands of all that has data and errors. All spectra of `nulls` should be zero.

    The `biased` keep their noise, so no test of their TT, EE and BB would be fair.
    """
    suite = NullSuite()
    for measurement, name in ((m, name) for m in measurements for name in m.names):
        covariance, expected = measurement.covariance, measurement.expected
        if covariance is None or not bands or not measurement.has_data(name):
            continue
        rows, count = measurement.rows(name), measurement.realisations
        hypotheses = _hypotheses(list(rows), is_null=name in nulls, has_theory=expected is not None)
        for spectra, against in hypotheses:
            if name in biased and spectra[0] in ("TT", "EE", "BB"):
                continue
            index = measurement.flat_index([rows[spectrum] for spectrum in spectra], bands)
            needed = len(index) + SPARE_REALISATIONS
            if count is not None and count < needed:
                suite.realisations_needed = max(suite.realisations_needed, needed)
            elif (solve := solver(covariance[np.ix_(index, index)])) is None:
                suite.singular.append(name)
            else:
                residual = measurement.observed.ravel()[index]
                if against == "theory" and expected is not None:
                    residual = residual - expected.ravel()[index]
                chi2, pte = probability(float(residual @ solve(residual)), len(index), count)
                suite.tests.append(
                    NullTest(name, "+".join(spectra), against, chi2, len(index), pte)
                )
    return suite
