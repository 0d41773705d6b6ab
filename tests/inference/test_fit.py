"""The linear fit under a covariance from realisations, on Gaussian numbers."""

import numpy as np
import pytest

from xpure.inference.fit import fit_amplitudes
from xpure.inference.measurement import Measurement
from xpure.names import Label

POINTS, TRIALS = 8, 1500
RNG = np.random.default_rng(1)
ROOT, SLOPES = RNG.normal(size=(POINTS, POINTS)), RNG.normal(size=(2, 1, POINTS))


def fitted(skies, data):
    covariances = {"MONTE_CARLO": np.cov(skies.T), "FISHER": np.eye(POINTS)}
    known = data[None], np.ones(1, bool), np.zeros((1, POINTS)), skies[:, None]
    measurement = Measurement(
        (Label("A_x_A", "BB"),), *known, covariances, "MONTE_CARLO", len(skies)
    )
    return fit_amplitudes(measurement, np.zeros(1, int), np.arange(POINTS), SLOPES)


@pytest.mark.parametrize(("count", "is_optimal"), [(32, True), (12, False)])
def test_the_error_is_the_scatter_over_new_realisations_and_data(count, is_optimal):
    """Without the correction, 32 realisations would understate the variance by a third."""
    rng = np.random.default_rng(2)
    fits = [fitted(s[1:], s[0]) for s in rng.normal(size=(TRIALS, count + 1, POINTS)) @ ROOT]
    stated = np.mean([np.diag(fit.covariance) for fit in fits], axis=0)
    assert all(fit.is_optimal == is_optimal for fit in fits)
    ratio = np.var([fit.observed for fit in fits], axis=0) / stated
    assert ratio == pytest.approx(1, abs=3.5 * np.sqrt(2 / TRIALS))


def test_each_realisation_is_fitted_without_itself():
    skies = np.random.default_rng(3).normal(size=(40, POINTS)) @ ROOT
    expected = [fitted(np.delete(skies, i, axis=0), sky).observed for i, sky in enumerate(skies)]
    assert np.allclose(fitted(skies, skies[0]).simulated, expected, rtol=1e-8, atol=0)
