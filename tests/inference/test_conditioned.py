"""Tens of realisations and a wrong model give a covariance under which fresh skies look right."""

import healpy as hp
import numpy as np
import pytest
from running import TAPER, analysed, healpy_sky

import xpure
from xpure.covariance.conditioning import conditioned
from xpure.sky.theory import built_in

NSIDE, GIVEN, FRESH = 32, 40, 60
THEORY = built_in("planck2018", 0.01)[..., : 3 * NSIDE]
ELL = np.arange(3 * NSIDE)
PASSED = np.sqrt(0.3 + 0.6 * ELL / ELL[-1])
CONFIG = {
    "bins": {"edges": list(range(10, 71, 5))},
    "mask": {"cap": {"radius_deg": 80}},
    "windows": {"standard": TAPER, "pure": TAPER},
    "theory": {"name": "planck2018", "r": 0.01},
    "pixel_window": False,
    "covariance": {"probes": 4, "use": "conditioned"},
}


def filtered(maps):
    """Take out a part of every mode, and most of those with a low m, as a scan would."""
    alm = hp.map2alm(maps, iter=0)
    ell, m = hp.Alm.getlm(ELL[-1])
    return hp.alm2map(alm * PASSED[ell] * np.where(m < 6, 0.2, 1), NSIDE)


def surveys(count, seed, step=lambda maps: maps):
    """Two maps whose noise is red, and about three times that of the model.

    That of T is high, or the differences of TT would lie below the rounding of any covariance.
    """
    rng = np.random.default_rng(seed)
    noise = np.eye(3)[..., None] * 6e-6 * (1 + 20 / (ELL + 1)) * np.c_[[1e4, 1, 1]]
    skies = [healpy_sky(THEORY, NSIDE, rng, 0) for _ in range(count)]
    return {
        name: np.array([step(sky + healpy_sky(noise, NSIDE, rng, 0)) for sky in skies])
        for name in "AB"
    }


def results_of(simulations, keys=None, **changes):
    own = {"noise": {"uK_arcmin": {"T": 550, "P": 5.5}}, **(keys or {})}
    maps = {name: own | {"file": all[0], "simulations": all} for name, all in simulations.items()}
    return analysed(CONFIG | {"maps": maps} | changes)


def mean_chi2(matrix, results):
    drawn = np.hstack([results.simulations("hybrid", *pair) for pair in results.pairs])
    deviations = (drawn - drawn.mean(axis=0)).reshape(len(drawn), -1) / np.sqrt(np.diag(matrix))
    correlation = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    chi2 = np.sum(deviations * np.linalg.solve(correlation, deviations.T).T)
    return chi2 / (len(drawn) - 1) / len(matrix)


@pytest.fixture(scope="module")
def results():
    return results_of(surveys(GIVEN, 0), splits={"sky": ["A", "B"]})


def test_fresh_skies_have_the_right_chi2(results):
    fresh = results_of(surveys(FRESH, 1), covariance=None)
    matrix, model = (results.covariance("hybrid", kind).matrix for kind in (None, "TRACE"))
    assert len(matrix) > 200 and results.errors_from == "CONDITIONED"
    assert mean_chi2(model, fresh) > 3 and abs(mean_chi2(matrix, fresh) - 1) < 0.15
    difference = results.splits("hybrid", "sky/DIFF_1_2")
    assert np.mean(difference["BB_ERR"] / difference["BB_STD"]) == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_infer_takes_it_away_and_makes_it_again(results):
    sampled = xpure.infer(results, {"covariance": {"use": "trace"}})
    assert "CONDITIONED" not in sampled.outlines["hybrid"].covariances
    assert "BB_CONDITIONED" not in sampled.splits("hybrid", "sky").colnames
    again = xpure.infer(sampled, {"covariance": {"use": "conditioned"}})
    for read in (lambda r: r.spectra("hybrid", "A"), lambda r: r.splits("hybrid", "sky/DIFF_1_2")):
        assert np.array_equal(read(again)["BB_ERR"], read(results)["BB_ERR"])


@pytest.mark.long
def test_a_filter_that_is_known_only_by_simulation():
    rng = np.random.default_rng(2)
    pure = [np.diag(np.eye(3)[field])[..., None] / (ELL + 5) for field in range(3)]
    inputs = np.array([[healpy_sky(one, NSIDE, rng, 0) for one in pure] for _ in range(8)])
    outputs = np.array([list(map(filtered, skies)) for skies in inputs])
    step = {"simulations": {"input": inputs, "output": outputs}}
    results = results_of(surveys(GIVEN, 0, filtered), {"filter": step})
    fresh = results_of(surveys(FRESH, 1, filtered), {"filter": step}, covariance=None)
    # Both have the same transfer matrices, so their error is not in the scatter.
    matrix = results.covariance("hybrid").matrix - results.covariance("hybrid", "RESPONSE").matrix
    assert abs(mean_chi2(matrix, fresh) - 1) < 0.15
    with pytest.raises(xpure.InputError, match="no probe can go through"):
        xpure.infer(results, {"covariance": {"use": "trace"}})


@pytest.mark.parametrize(
    ("count", "keys", "changes", "words"),
    [
        (5, {}, {}, "needs 10 realisations, but there are 5"),
        (10, {}, {"covariance": {"use": "conditioned"}}, r"Set `covariance\.probes`"),
        (10, {"noise": None}, {}, r"Set `maps\.A\.noise`"),
    ],
)
def test_what_it_needs(count, keys, changes, words):
    with pytest.raises(xpure.InputError, match=words):
        results_of({"A": np.ones((count, 3, 12 * NSIDE**2))}, keys, **changes)


@pytest.mark.parametrize(("count", "spectra"), [(12, 3), (40, 30), (3000, 6)])
def test_a_right_model_stays_and_a_wrong_level_is_found(count, spectra):
    rng, bands = np.random.default_rng(count), 20
    root = np.eye(spectra * bands) + 0.02 * rng.normal(size=(spectra * bands,) * 2)
    root *= np.logspace(-6, 6, len(root))[:, None]
    shape, sampled = root @ root.T, np.cov(root @ rng.normal(size=(len(root), count)))
    for level in (1, 7):
        ratios = np.diag(conditioned(shape, level * sampled, count, bands)) / np.diag(shape)
        assert np.sqrt(np.mean((ratios / level - 1) ** 2)) < 3 * np.sqrt(2 / (count * bands))
