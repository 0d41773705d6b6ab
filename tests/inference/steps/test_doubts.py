"""What makes the angle or r untrue is warned of, and keeps them out of the verdict."""

from dataclasses import replace

import numpy as np
import pytest
from running import PATCH_CONFIG, analysed, healpy_sky, turned, warned
from scipy.stats import kstest

import xpure
from xpure.inference.fit import fit_amplitudes
from xpure.inference.plan import InferencePlan
from xpure.inference.steps.angles import fit_angles
from xpure.inference.steps.evidence import Evidence
from xpure.outputs.report import verdict
from xpure.sky.theory import built_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

THEORY = built_in("wmap7", 0.02)[..., :96]
SKY = healpy_sky(THEORY, 32, np.random.default_rng(0), 120)
KEYS = {"fields": "QU", "beam": {"fwhm_arcmin": 120}, "noise": {"uK_arcmin": 1}, "add_noise": True}
CONFIG = PATCH_CONFIG | {
    "bins": {"lmin": 22, "width": 7},
    "pixel_window": False,
    "covariance": {"probes": 4},
    "fit": {"parameters": ["r"]},
}


def results_of(*skies, keys=KEYS, **changes):
    maps = {name: {"file": sky, **keys} for name, sky in zip("ABC", skies)}
    return analysed(CONFIG | {"maps": maps} | changes)


def verdict_of(results):
    return " ".join(verdict.verdict(results).split())


def test_a_sound_run_has_its_headlines():
    results = results_of(SKY, SKY * 1.001)
    page = verdict_of(results)
    assert not results.warnings and 'class="look">Tensors' not in page
    assert "<strong>r = " in page and "<strong>α = " in page and "PTE of" in page
    best, fit = results.best_fit("hybrid"), results.fit("hybrid")
    sky = built_in("wmap7", fit["VALUE"][0])[..., :96]
    windows = results.windows("hybrid", "A")[1]
    right = windows[:, 0] @ sky[1, 1] + windows[:, 1] @ sky[2, 2]
    assert np.array(best["BB_FIT"][best["PAIR"] == "A_x_A"]) == pytest.approx(right, rel=1e-8)
    assert len(xpure.figure(results, "fit").axes) == 6


@pytest.mark.parametrize("errors", [{}, {"covariance": None, "simulations": {"count": 30}}])
def test_a_rejected_fit_is_not_headlined(errors):
    results = results_of(SKY + np.outer([0, 1e-3, 0], SKY[0]), SKY, **errors)
    assert results.fit("hybrid").meta["PTE"] < 1e-6
    assert warned(results, "reject the model", "PTE", "usual causes")
    page = verdict_of(results)
    assert "r = " not in page and 'class="look">Tensors' in page


def test_errors_that_were_made_for_another_sky():
    """One band leaves no freedom to test the fit, so only this can show it."""
    strong = healpy_sky(built_in("wmap7", 0.06)[..., :96], 32, np.random.default_rng(1), 120)
    results = results_of(strong, bins={"edges": [22, 64]})
    assert warned(results, "far from that of the config")
    assert "far from the fitted" in results.fit("hybrid").meta["DOUBT"]
    matched = results_of(strong, bins={"edges": [22, 64]}, theory={"name": "wmap7", "r": 0.06})
    assert "DOUBT" not in matched.fit("hybrid").meta


def test_angles_that_disagree_give_no_joint_headline():
    results = results_of(turned(SKY, 1), turned(SKY, -1))
    assert warned(results, "do not agree", "in A", "in B")
    assert "α = " not in verdict_of(results)


def test_the_ptes_of_agreement_and_of_a_roughly_weighed_fit_are_uniform():
    """Each realisation stands for the data in turn."""
    maps = {name: KEYS | {"add_noise": False} for name in "ABC"}
    sampled = analysed(CONFIG | {"maps": maps, "simulations": {"count": 200, "mock_data": True}})
    evidence = evidence_of(sampled)
    agreements, rough = [], []
    rows = np.flatnonzero([spectrum == "BB" for _, spectrum in evidence.pairs.labels])
    for index, drawn in enumerate(evidence.pairs.simulations):
        pairs = replace(evidence.pairs, observed=drawn, simulations=None)
        other = replace(evidence)
        vars(other).update(pairs=pairs, rotated_theory=evidence.rotated_theory)
        agreements.append(fit_angles(other)["OBSERVED"].cards["PTE"])
        few = np.roll(evidence.pairs.simulations, -index, axis=0)[1:21]
        pairs = replace(pairs, simulations=few, realisations=len(few))
        rough.append(fit_amplitudes(pairs, rows, range(6), pairs.expected[None]).rough_pte)
    assert kstest(agreements, "uniform").pvalue > 0.001
    assert kstest(rough, "uniform").pvalue > 0.001 and min(rough) > 1e-5


def evidence_of(results):
    plan = InferencePlan("TRACE", range(6), range(6), None)
    return Evidence(results, results.model, "hybrid", plan)


@pytest.mark.parametrize("changes", [{}, {"theory": None, "covariance": None, "fit": None}])
def test_the_wrong_sign_of_u_is_found(changes):
    flipped = SKY * [[1], [1], [-1]]
    assert warned(results_of(SKY, flipped, **changes), "in B, about half", "maps.B.convention")
    for sky in (SKY, 0.7 * SKY, 2 * SKY, turned(SKY, 5)):
        assert not warned(results_of(sky, **changes), "convention")


@pytest.mark.parametrize(
    ("changes", "doubt"),
    [
        ({"covariance": None}, "only count modes"),
        ({"covariance": None, "simulations": {"count": 5}}, "only 5 realisations"),
        ({"keys": {"fields": "QU", "beam": KEYS["beam"]}}, "nothing is known of the noise of A"),
    ],
)
def test_poor_errors_are_not_headlined(changes, doubt):
    page = verdict_of(results_of(SKY, SKY * 1.001, **changes))
    assert doubt in page and "<strong>r = " not in page and "<strong>α" not in page


def test_errors_that_are_too_large():
    keys = KEYS | {"simulated_noise": {"uK_arcmin": 30}, "add_noise": False}
    assert warned(results_of(SKY, keys=keys), "errors are too large")


def test_one_hopeless_test_among_many_that_pass():
    keys = KEYS | {"fields": "TQU"}
    results = results_of(SKY * [[1.3], [1], [1]], SKY, keys=keys)
    assert warned(results, "far beyond chance", "TT of A_x_A")
    page = verdict_of(results)
    assert 'class="look">Null tests' in page and "<strong>r = " in page


def test_a_rotation_passes_for_r_but_fails_no_test_of_its_own():
    quiet = KEYS | {"noise": {"uK_arcmin": 0.1}}
    results = results_of(turned(SKY, 4), keys=quiet, formalisms=["pure"])
    assert "rotation of the sky" in results.fit("pure").meta["DOUBT"]
    assert warned(results, "theory.rotation_deg") and not warned(results, "null test")
    assert "<strong>α = " in verdict_of(results)
    theory = {"name": "wmap7", "r": 0.02, "rotation_deg": 4}
    assert not results_of(turned(SKY, 4), keys=quiet, formalisms=["pure"], theory=theory).warnings
