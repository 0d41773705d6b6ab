"""From split maps to r, on maps with dust and uneven 1/f noise that healpy made."""

import numpy as np
import pytest
from survey import Survey

import xpure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

pytestmark = pytest.mark.long

COUNT, R = 300, 1.0


def pulls_are_normal(pulls):
    """The bounds allow for correlations between neighbouring bands and between pairs."""
    return np.abs(pulls).max() < 4.2 and 0.7 < np.sqrt(np.mean(pulls**2)) < 1.3


def gathered(results, suffix):
    tables = ((results.summary("hybrid", *p), results.spectrum_names(*p)) for p in results.pairs)
    return np.concatenate([table[name + suffix] for table, names in tables for name in names])


@pytest.fixture(scope="module")
def survey():
    return Survey(32)


@pytest.fixture(scope="module")
def skies(survey):
    rng = np.random.default_rng(1)
    return [survey.maps(rng, R) for _ in range(COUNT)]


def analysed(survey, skies, r, probes):
    def keys(name):
        return {"file": skies[0][name], "simulations": [sky[name] for sky in skies]}

    covariance = {"probes": probes, "use": "trace"}
    return xpure.analyse(survey.config(r, keys, covariance=covariance), threads=1)


@pytest.fixture(scope="module")
def results(survey, skies):
    return analysed(survey, skies, R, 12)


def test_coadds_are_unbiased(results):
    assert results.pairs[:2] == [("f093", "f093"), ("f093", "f145")] and len(results.pairs) == 6
    mean, expected, sigma = (gathered(results, s) for s in ("_MEAN", "_EXPECTED", "_STD"))
    assert pulls_are_normal((mean - expected) / sigma * np.sqrt(COUNT))


def test_the_trace_matches_the_scatter(results):
    trace, error, sampled = (
        results.covariance("hybrid", kind).matrix
        for kind in ("TRACE", "TRACE_ERROR", "MONTE_CARLO")
    )
    samples = np.hstack(
        [results.simulations("hybrid", *p).reshape(COUNT, -1) for p in results.pairs]
    )
    samples -= samples.mean(axis=0)
    noise = (samples.T**2 @ samples**2 / COUNT - sampled**2) / COUNT
    pulls = ((trace - sampled) / np.sqrt(noise + error**2))[np.triu_indices(len(trace))]
    assert np.abs(pulls).max() < 5 and 0.85 < pulls.std() < 1.15  # of 5,565
    # Also in the directions where dust cancels, the mean chi-square is the number of points.
    chi2 = np.sum(samples.T * np.linalg.solve(trace, samples.T)) / (COUNT - 1)
    assert chi2 / len(trace) == pytest.approx(1, abs=0.03)


def test_differences_are_noise_with_the_stated_errors(results):
    names = [name for name in results.tables("hybrid", "splits") if "/" in name]
    tables = [results.splits("hybrid", name) for name in names]
    mean, scatter, stated = (
        np.concatenate([table[s + suffix] for table in tables for s in ("EE", "BB", "EB")])
        for suffix in ("_MEAN", "_STD", "_TRACE")
    )
    assert len(names) == 18 and pulls_are_normal(mean / scatter * np.sqrt(COUNT))
    assert np.mean(scatter / stated) == pytest.approx(1, abs=0.03)
    own = results.split_covariance("hybrid", name=names[1])
    assert set(own.index["PAIR"]) == {names[1]} and own.matrix.shape == (20, 20)


def test_r_is_recovered_and_its_error_is_its_scatter(results):
    for _, fiducial, error, value, mean, scatter in results.fit("hybrid"):
        assert (
            abs(mean - fiducial) < 3.5 * error / np.sqrt(COUNT)
            and abs(value - fiducial) < 4 * error
        )
        assert scatter / error == pytest.approx(1, abs=3.5 / np.sqrt(2 * COUNT))
    assert results.fit("hybrid")["ERROR"][0] < R / 2


def test_the_error_of_the_angle_is_its_scatter(results):
    observed, simulated = results.rotation("hybrid"), results.rotation("hybrid", "SIMULATED")
    assert list(observed["MAP"]) == ["f093", "f145", "f280", "(joint)"] == list(simulated["MAP"])
    assert np.all(np.abs(simulated["ALPHA_MEAN"]) < 3.5 * simulated["ALPHA_STD"] / np.sqrt(COUNT))
    ratio = simulated["ALPHA_STD"][-1] / observed["ALPHA_ERR"][-1]
    assert ratio == pytest.approx(1, abs=3.5 / np.sqrt(2 * COUNT))


def test_r_is_recovered_under_another_fiducial(survey, skies):
    _, fiducial, _, _, mean, scatter = analysed(survey, skies[:60], 0, 2).fit("hybrid")[0]
    assert fiducial == 0 and abs(mean - R) < 3.5 * scatter / np.sqrt(60)


def test_our_own_realisations_are_like_healpys(survey, results):
    ours = xpure.analyse(survey.config(R, simulations={"count": COUNT}), threads=1)
    mean, expected, sigma = (gathered(ours, s) for s in ("_MEAN", "_EXPECTED", "_STD"))
    assert pulls_are_normal((mean - expected) / sigma * np.sqrt(COUNT))
    assert np.mean(sigma / gathered(results, "_TRACE")) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("with_hits", [True, False])
def test_errors_from_splits_are_those_of_the_true_model(with_hits):
    survey = Survey(64)
    maps, probes = survey.maps(np.random.default_rng(2), R), {"covariance": {"probes": 1}}
    noise = {"from_splits": True, "hits": survey.hits} if with_hits else "from_splits"
    true, measured = (
        xpure.analyse(survey.config(R, lambda n, own=own: {"file": maps[n]} | own, **probes))
        for own in ({}, {"noise": noise})
    )
    ratio = gathered(measured, "_TRACE") / gathered(true, "_TRACE")
    assert np.abs(ratio - 1).max() < 0.1
    assert measured.fit("hybrid")["ERROR"] == pytest.approx(true.fit("hybrid")["ERROR"], rel=0.1)
    ell, white = np.array([15, 40, 120]), np.radians(60 / 60) ** 2
    assert measured.noise("f093_2")["BB"][ell] == pytest.approx(
        white * (1 + (ell / 25) ** -2.5), rel=0.2
    )
