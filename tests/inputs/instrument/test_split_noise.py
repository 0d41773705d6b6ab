"""Noise that is measured on filtered splits, against the noise that went into them."""

import numpy as np
import pytest
from car import fourier_filtered, geometry
from pixell import enmap
from running import analysed, warned

NSIDE, SIGMA = 16, 0.02
WHITE = SIGMA**2 * 4 * np.pi / (12 * NSIDE**2)


def config_for(splits, **keys):
    maps = {f"s{n}": {"file": split, **keys} for n, split in enumerate(splits)}
    return {
        "bins": {"edges": [6, 14, 22, 30]},
        "mask": {"cap": {"radius_deg": 55}},
        "theory": "planck2018",
        "pixel_window": False,
        "formalisms": ["quadratic"],
        "maps": maps,
        "splits": {"sky": list(maps)},
    }


@pytest.mark.long
def test_the_quadratic_estimator_finds_nothing_in_filtered_noise():
    splits = np.random.default_rng(0).normal(0, SIGMA, (3, 2, 12 * NSIDE**2))
    keys = {"beam": {"fwhm_arcmin": 300}, "filter": {"ring_polynomial": 3, "apply": True}}
    stated = {"uK_arcmin": np.degrees(np.sqrt(WHITE)) * 60}
    measured, known = (
        analysed(config_for(splits, noise=noise, **keys)) for noise in ("from_splits", stated)
    )
    # Some hundreds of modes fix the level to 10%, and an error to as much.
    assert np.array(measured.noise("sky")["BB"][10:40]) == pytest.approx(WHITE, rel=0.25)
    for name in ("sky/DIFF_1_2", "sky/NULL_1_3"):
        ours, right = (results.splits("quadratic", name) for results in (measured, known))
        for spectrum in ("EE", "BB"):
            assert np.abs(ours[spectrum] / ours[f"{spectrum}_ERR"]).max() < 4
            errors = np.array(ours[f"{spectrum}_ERR"])
            assert errors == pytest.approx(np.array(right[f"{spectrum}_ERR"]), rel=0.25)


@pytest.mark.parametrize("model", ["from_splits", "spectrum"])
def test_the_noise_of_pixels_goes_on_beyond_lmax_signal(model):
    splits = np.random.default_rng(0).normal(0, SIGMA, (2, 2, 768))
    keys = {"noise": {"spectrum": np.c_[range(24), np.full(24, 4 * WHITE)]}}
    if model == "from_splits":
        keys = {"noise": model, "filter": {"ring_polynomial": 1, "apply": True}}
    results = analysed(config_for(splits, **keys) | {"bins": {"edges": [4, 10, 16]}})
    null = results.splits("quadratic", "sky/DIFF_1_2")
    assert np.abs([null["EE"] / null["EE_ERR"], null["BB"] / null["BB_ERR"]]).max() < 4


def test_the_window_of_a_fourier_filter_is_not_taken_for_the_depth():
    shape, wcs = geometry(1.5, dec=(-45, 15), ra=(0, 120))
    window = enmap.enmap(np.outer(*(np.sin(np.linspace(0.2, 2.94, n)) for n in shape)), wcs)
    noise = np.random.default_rng(0).normal(0, SIGMA, (4, *shape))
    splits = [fourier_filtered(enmap.enmap(split, wcs), window, 12, 8) for split in noise]
    step = {"fourier": {"lx": 12, "ly": 8}, "mask": window}
    changes = {"mask": None, "formalisms": ["standard"], "bins": {"edges": [30, 55, 80]}}
    models = "from_splits", {"uK_per_hit": SIGMA}
    measured, known = (
        analysed(config_for(splits, noise=model, filter=step) | changes).noise_bias(
            "standard", "s0"
        )
        for model in models
    )
    assert np.array(measured["TT"]) == pytest.approx(np.array(known["TT"]), rel=0.15)


def test_a_filter_that_the_config_lacks_is_suspected():
    noise = np.random.default_rng(0).normal(0, SIGMA, (2, 12 * NSIDE**2))
    high_passed = np.diff(noise, axis=1, prepend=0)
    assert warned(analysed(config_for(high_passed, noise="from_splits")), "as under a filter")
    assert not warned(analysed(config_for(noise, noise="from_splits")), "as under a filter")
