"""Converted maps, against the same multipoles put on the target's pixels by healpy."""

import healpy as hp
import numpy as np
import pytest
from running import cap_mask, refusal, small_config, write_stokes, write_table

import xpure
from xpure.sky.theory import built_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FWHM = 120
TAPER = {"kind": "analytic", "profile": "C2", "length_arcmin": 900}
CONVERT = {"nside": 32, "convert": {"nside": True}}


@pytest.fixture(scope="module")
def multipoles():
    """The CMB, whose E modes at small scales are what averaging pixels would fold into B."""
    rng, (ell, m) = np.random.default_rng(1), hp.Alm.getlm(191)
    unit = rng.normal(size=(3, len(ell))) + 1j * rng.normal(size=(3, len(ell))) * (m > 0)
    rms = np.sqrt(np.einsum("xxl->xl", built_in("planck2018", 0.01))[:, ell] / (1 + (m > 0)))
    return unit * rms * hp.gauss_beam(np.radians(FWHM / 60), 191)[ell]


def on_pixels(multipoles, nside):
    kept = [hp.resize_alm(a, 191, 191, 3 * nside - 1, 3 * nside - 1) for a in multipoles]
    return np.array(hp.alm2map(kept, nside))


def analysed(file, mask, pure=TAPER, own=None, **changes):
    settings = {"file": file, "beam": {"fwhm_arcmin": FWHM}} | (own or {})
    config = small_config(
        nside=None,
        bins={"edges": [10, 22, 34, 46, 58]},
        mask=mask,
        pixel_window=False,
        windows={"standard": TAPER, "pure": pure},
        maps={"A": settings},
        theory={"name": "planck2018", "r": 0.01},
    )
    return xpure.analyse(config | changes, threads=1)


def offset_in_sigma(ours, truth):
    difference = ours.spectra("hybrid", "A").as_array(), truth.spectra("hybrid", "A").as_array()
    sigma = truth.summary("hybrid", "A")
    return max(
        np.abs((difference[0][s] - difference[1][s]) / sigma[f"{s}_FISHER"]).max()
        for s in ("TT", "EE", "BB", "TE", "TB", "EB")
    )


@pytest.mark.parametrize("latitude", [90, 50, 0])
def test_a_lower_resolution_keeps_the_band_powers(multipoles, latitude):
    mask = cap_mask(32, 45, 10, latitude)
    truth = analysed(on_pixels(multipoles, 32), mask)
    assert offset_in_sigma(analysed(on_pixels(multipoles, 64), mask, **CONVERT), truth) < 0.2
    averaged = analysed(hp.ud_grade(on_pixels(multipoles, 64), 32), mask)
    assert offset_in_sigma(averaged, truth) > 1  # so the test can tell


def test_what_lies_under_the_mask_stays_there(multipoles):
    mask, fine = cap_mask(32, 45), on_pixels(multipoles, 64)
    hidden = hp.ud_grade(mask, 64) == 0
    clean, *others = (
        analysed(np.where(hidden, value, fine), mask, **CONVERT).spectra("hybrid", "A")
        for value in (0, 1e9, np.nan)
    )
    assert all(np.array_equal(other.as_array(), clean.as_array()) for other in others)


def test_a_converted_map_keeps_the_window_of_its_own_pixels(multipoles):
    mask, fine = cap_mask(32, 45), on_pixels(multipoles, 64)
    kept, bare = (analysed(fine, mask, pixel_window=on, **CONVERT) for on in (True, False))
    ratio = kept.spectra("hybrid", "A")["TT"] / bare.spectra("hybrid", "A")["TT"]
    # A square pixel of the same area, to second order.
    ell, area = kept.spectra("hybrid", "A")["ELL"], hp.nside2pixarea(64)
    assert np.log(ratio) == pytest.approx(ell * (ell + 1) * area / 12, rel=0.25)


@pytest.mark.parametrize("model", ["hits", "covariance"])
def test_the_noise_of_a_converted_map_is_removed(model):
    """Hits vary from pixel to pixel, where their sum would understate the noise."""
    rng = np.random.default_rng(2)
    hits = rng.choice([1.0, 9.0], 12 * 32**2)
    noise = {"uK_per_hit": 2, "hits": hits}
    if model == "covariance":
        noise = {"covariance": np.outer([4, 0, 0, 4, 0, 4], 1 / hits)}
    maps = list(rng.normal(size=(60, 3, len(hits))) * 2 / np.sqrt(hits))
    config = small_config(
        convert={"nside": True},
        pixel_window=False,
        maps={"A": {"simulations": maps, "noise": noise}},
    )
    summary = xpure.analyse(config, threads=1).summary("hybrid", "A")
    pulls = np.array([summary[f"{s}_MEAN"] / summary[f"{s}_STD"] for s in ("TT", "EE", "BB")])
    assert np.abs(pulls).max() * np.sqrt(len(maps)) < 3.5


def test_a_coarse_pixel_counts_only_if_wholly_observed(multipoles):
    mask, maps = cap_mask(32, 45), on_pixels(multipoles, 32)
    ragged = hp.ud_grade(mask, 64)
    ragged[np.flatnonzero(ragged == 0)[::17]] = 1
    assert offset_in_sigma(analysed(maps, ragged, **CONVERT), analysed(maps, mask)) == 0


def test_another_frame_gives_the_rotated_sky(tmp_path, multipoles):
    smooth = np.array([hp.almxfl(a, np.arange(192) < 64) for a in multipoles])
    rotated = hp.Rotator(coord="GC").rotate_alm(smooth)
    mask = write_table(tmp_path / "mask.fits", {"MASK": cap_mask(32, 45)}, COORDSYS="C")
    file = write_stokes(tmp_path / "map.fits", on_pixels(smooth, 32), COORDSYS="G")
    ours = analysed(file, mask, convert={"frame": "equatorial"})
    assert offset_in_sigma(ours, analysed(on_pixels(rotated, 32), mask)) < 0.2
    assert any("rotated in harmonic space" in text for text in ours.warnings)


def test_nothing_is_converted_unasked(tmp_path):
    file = write_stokes(tmp_path / "map.fits", np.ones((3, 12 * 32**2)), COORDSYS="G")
    config = small_config(maps={"A": file})
    refusal(tmp_path, config, "Nside 32", "convert.nside")
    refusal(tmp_path, config | {"nside": 64, "convert": {"nside": True}}, "`nside: 32`")
    mask = write_table(tmp_path / "mask.fits", {"MASK": cap_mask(32)}, COORDSYS="C")
    refusal(tmp_path, config | {"nside": 32, "mask": mask}, "galactic", "convert.frame")


def test_pixels_under_the_threshold_leave_a_converted_map(multipoles):
    """They are not fitted, so a window that weighed them would bias the spectra low."""
    mask = hp.pix2vec(32, np.arange(12 * 32**2))[0].clip(0)
    truth = analysed(on_pixels(multipoles, 32), mask * (mask > 0.5 * mask.max()))
    ours = analysed(on_pixels(multipoles, 64), {"file": mask, "threshold": 0.5}, **CONVERT)
    assert offset_in_sigma(ours, truth) < 0.2


def test_a_coarse_pixel_with_any_zero_variance_is_unobserved(multipoles):
    seen = cap_mask(64, 45)
    own = {"noise": {"covariance": np.outer([1, 0, 0, 1, 0, 1], 1e-4 * seen)}}
    fine, sky = on_pixels(multipoles, 64) * seen, np.ones(len(seen))
    truth = analysed(fine, seen, own=own, **CONVERT)
    ours = analysed(fine, sky, own=own | {"bad_pixels": "mask"}, **CONVERT)
    assert np.array_equal(*(r.summary("hybrid", "A")["TT_FISHER"] for r in (ours, truth)))
    assert offset_in_sigma(ours, truth) < 0.2


def test_the_zeros_of_a_converted_map_are_noticed(multipoles):
    fine = on_pixels(multipoles, 64) * cap_mask(64, 30)
    warnings = analysed(fine, cap_mask(32, 45), **CONVERT).warnings
    assert sum("exactly 0" in text for text in warnings) == 2
