"""Chi-square tests of band powers against zero and against the theory."""

import logging
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from xpure.arrays import Indices
from xpure.inference.measurement import Measurement, solver
from xpure.names import ODD_PARITY

log = logging.getLogger(__name__)

LOW_PROBABILITY = 0.01  # a test below this counts as failed
SPARE_REALISATIONS = 3  # beyond the number of band powers; with fewer, chi2 has no finite mean


@dataclass(frozen=True)
class NullTest:
    name: str
    spectra: str
    against: str
    chi2: float
    dof: int
    pte: float


def probability(distance: float, dof: int, realisations: int | None) -> tuple[float, float]:
    """(chi2, probability to exceed) of a squared Mahalanobis distance.

    With a covariance from N realisations the distance follows Hotelling's T^2, not chi^2. The
    probability is that of T^2, and chi2 is rescaled (Hartlap et al. 2007) so that its mean is dof.
    """
    if realisations is None:
        return distance, float(chdtrc(dof, distance))
    n = realisations
    ratio = distance * (n - dof) / (dof * (n - 1))
    return distance * (n - dof - 2) / (n - 1), float(fdtrc(dof, n - dof, ratio))


def many_fail(tests: Sequence[NullTest]) -> bool:
    """Beyond chance, even for tests that share one sky and so fail together."""
    clear = sum(test.pte < LOW_PROBABILITY / 10 for test in tests)
    return clear >= max(min(2, len(tests)), len(tests) / 4, 1)


def _hypotheses(
    measurement: Measurement, name: str, is_null: bool
) -> Iterator[tuple[list[str], str]]:
    spectra = list(measurement.rows(name))
    odd = [spectrum for spectrum in spectra if spectrum in ODD_PARITY]
    yield from (([spectrum], "zero") for spectrum in (spectra if is_null else odd))
    if len(odd) > 1:
        yield odd, "zero"
    if measurement.expected is not None:
        yield from (([spectrum], "theory") for spectrum in spectra)


def null_tests(
    measurement: Measurement,
    bands: Indices,
    nulls: Container[str] = (),
    biased: Container[str] = (),
) -> list[NullTest]:
    """Tests over these bands. All spectra of `nulls` are tested against zero.

    The `biased` keep their noise, so no test of their TT, EE and BB would be fair.
    """
    covariance, realisations = measurement.covariance, measurement.realisations
    tests, needed, singular = [], 0, []
    for name in measurement.names:
        rows = measurement.rows(name)
        if covariance is None or not measurement.has_data(name):
            continue
        for spectra, against in _hypotheses(measurement, name, name in nulls):
            if name in biased and spectra[0] in ("TT", "EE", "BB"):
                continue
            index = measurement.flat_index([rows[spectrum] for spectrum in spectra], bands)
            if realisations is not None and realisations < len(index) + SPARE_REALISATIONS:
                needed = max(needed, len(index) + SPARE_REALISATIONS)
                continue
            solve = solver(covariance[np.ix_(index, index)])
            if solve is None:
                singular.append(name)
                continue
            residual = measurement.observed.ravel()[index]
            if against == "theory" and measurement.expected is not None:
                residual = residual - measurement.expected.ravel()[index]
            chi2, pte = probability(float(residual @ solve(residual)), len(index), realisations)
            tests.append(NullTest(name, "+".join(spectra), against, chi2, len(index), pte))
    if needed:
        log.warning(
            "%d realisations are too few for some null tests, which are left out: they need at "
            "least %d. Raise `simulations.count`, set `covariance.probes`, or narrow `null_tests`.",
            realisations,
            needed,
        )
    if singular:
        log.warning(
            "some null tests of %s are left out, as their covariance is singular. Give the maps "
            "a `noise`.",
            singular[0],
        )
    return tests
