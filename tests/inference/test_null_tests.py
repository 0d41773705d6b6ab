"""The probabilities of null tests."""

from dataclasses import replace

import numpy as np
import pytest
from measurements import measurement_of
from running import read, run, small_config
from scipy import stats

from xpure.inference.null_tests import null_tests


@pytest.mark.parametrize("count", [None, 9])
def test_probabilities_are_uniform(reference_run, count):
    """With nine realisations for up to six band powers, a plain chi-square would fail badly."""
    skies = read(reference_run[1], "simulations").astype(float)
    measurement, ptes = measurement_of(reference_run[1]), {}
    for group in skies.reshape(-1, 10, *skies.shape[1:]):
        if count:
            covariance = {"MONTE_CARLO": np.cov(group[1:].reshape(count, -1).T)}
            measurement = replace(
                measurement,
                simulations=group[1:],
                covariances=covariance,
                errors_from="MONTE_CARLO",
                realisations=count,
            )
        for test in null_tests([replace(measurement, observed=group[0])], range(3)).tests:
            ptes.setdefault((test.spectra, test.against), []).append(test.pte)
    assert len(ptes) == 9
    assert min(stats.kstest(values, "uniform").pvalue for values in ptes.values()) > 1e-3


def test_too_few_realisations_says_how_many_are_needed(tmp_path):
    out = run(
        tmp_path, small_config(simulations={"count": 6, "mock_data": True}, null_tests={"lmin": 12})
    )
    assert "need at least 7" in (out / "run.log").read_text()
    tests = read(out, "null_tests")
    assert set(tests["DOF"]) == {2} and "TB+EB" not in tests["SPECTRA"]
