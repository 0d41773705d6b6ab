"""Properties that the estimator has for any maps, through the array interface."""

import healpy as hp
import numpy as np
import pytest
from comparing import assert_same_spectra
from hypothesis import given
from hypothesis import strategies as st
from running import (
    FORMALISMS,
    NINE,
    cap_mask,
    correlated_maps,
    observed,
    run,
    small_config,
    turned,
    write_stokes,
)

import xpure

EDGES = [4, 12, 20, 28]
WINDOW = xpure.taper(cap_mask(16), 900)
ESTIMATORS = {name: xpure.Estimator(WINDOW, EDGES, formalism=name) for name in FORMALISMS}
MAPS = st.integers(0, 2**32).map(lambda seed: correlated_maps(16, seed))


def spectra(formalism, *maps, **options):
    return np.array(list(ESTIMATORS[formalism].band_powers(*maps, **options).values()))


@given(st.sampled_from(FORMALISMS), MAPS, st.floats(1e-6, 1e6), st.floats(-1e3, -1e-3))
def test_scaling(formalism, maps, t, p):
    factors = np.array([t * t, p * p, p * p, t * p, t * p, p * p])[:, None]
    assert_same_spectra(
        spectra(formalism, maps * [[t], [p], [p]]), spectra(formalism, maps) * factors
    )


@given(st.sampled_from(["standard", "pure"]), MAPS, st.floats(-90, 90))
def test_rotation_of_polarisation(formalism, maps, angle):
    tt, ee, bb, te, tb, eb = spectra(formalism, maps)
    c, s = np.cos(np.radians(2 * angle)), np.sin(np.radians(2 * angle))
    expected = [
        tt,
        c * c * ee + s * s * bb - 2 * s * c * eb,
        s * s * ee + c * c * bb + 2 * s * c * eb,
        c * te - s * tb,
        s * te + c * tb,
        s * c * (ee - bb) + (c * c - s * s) * eb,
    ]
    assert_same_spectra(spectra(formalism, turned(maps, angle)), np.array(expected))


@given(st.sampled_from(FORMALISMS), MAPS, MAPS)
def test_swapping_two_maps(formalism, first, second):
    swapped = spectra(formalism, second, first)[[NINE.index(name[::-1]) for name in NINE]]
    assert_same_spectra(swapped, spectra(formalism, first, second))


def test_arrays_and_the_pipeline_agree(tmp_path):
    maps = correlated_maps(16)
    config = small_config()
    config["maps"]["A"] |= {
        "file": write_stokes(tmp_path / "map.fits", maps),
        "noise": {"uK_per_hit": 2},
    }
    estimator = xpure.Estimator(WINDOW, EDGES, beam=hp.gauss_beam(np.radians(200 / 60), 47))
    ours = estimator.band_powers(maps, noise_variance=[4, 4, 4])
    assert_same_spectra(np.array(list(ours.values())), observed(run(tmp_path, config)))
    assert estimator.ell.tolist() == [7.5, 15.5, 23.5]
    assert estimator.bandpower_windows(cross=True).shape == (9, 3, 9, 48)


@pytest.mark.parametrize(
    "call",
    [
        lambda: xpure.Estimator(cap_mask(16), EDGES),
        lambda: xpure.Estimator(WINDOW[1:], EDGES),
        lambda: xpure.Estimator(WINDOW, [4, 49]),
        lambda: xpure.Estimator(WINDOW, EDGES, beam=np.ones(20)),
        lambda: xpure.taper(cap_mask(16), 10),
        lambda: spectra("hybrid", correlated_maps(8)),
        lambda: spectra("hybrid", np.where(cap_mask(16, 50), correlated_maps(16), hp.UNSEEN)),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(xpure.InputError):
        call()
