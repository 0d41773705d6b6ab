"""Data that belie their config give a warning with the key that settles it. Others give none."""

import healpy as hp
import numpy as np
import pytest
from running import PATCH_CONFIG, cap_mask, healpy_sky

import xpure
from xpure.sky.theory import built_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RNG, DEPTH = np.random.default_rng(3), 30
RMS = DEPTH / hp.nside2resol(32, arcmin=True)
SKY = healpy_sky(built_in("wmap7", 0.02)[..., :96], 32, RNG, 120)
NOISE = RMS * RNG.normal(size=SKY.shape)
MAPS, ONLY_T = SKY + NOISE, np.array([[1], [0], [0]])
SEEN = 1 - cap_mask(32, 12, 0, 0)


def warnings_of(maps, **keys):
    settings = {"file": maps, "beam": {"fwhm_arcmin": 120}, "noise": {"uK_arcmin": DEPTH}} | keys
    return xpure.analyse(PATCH_CONFIG | {"maps": {"A": settings}}, threads=1).warnings


DIPOLE = 3362 * ONLY_T * hp.pix2vec(32, np.arange(12 * 32**2))[2]
CASES = {
    "monopole": (MAPS + 2.7e6 * ONLY_T, {}, "remove: monopole", {"remove": "monopole"}),
    "dipole": (MAPS + DIPOLE, {}, "`maps.A.remove: dipole`", {"remove": "dipole"}),
    "zeros": (MAPS * SEEN, {}, "mask.footprint", {"mask": {"footprint": SEEN}}),
    "zeros under a removed dipole": (
        MAPS * SEEN,
        {"remove": "dipole", "fields": "T"},
        "mask.footprint",
        {"mask": {"footprint": SEEN}},
    ),
    "no polarisation": (MAPS * ONLY_T, {}, "maps.A.fields", {"fields": "T"}),
    "no variance": (
        MAPS,
        {"noise": {"covariance": np.outer([1, 0, 0, 1, 0, 1], RMS**2 * SEEN)}},
        "maps.A.bad_pixels: mask",
        {"bad_pixels": "mask"},
    ),
    "millikelvin": (MAPS / 1e3, {}, "too high for this map", {"unit": "mK"}),
    "noise too low": (
        SKY + 30 * NOISE,
        {},
        "errors will be too small",
        {"noise": {"uK_arcmin": 30 * DEPTH}},
    ),
}


def test_a_map_that_fits_its_config_gives_no_warning():
    assert warnings_of(MAPS) == ()


@pytest.mark.parametrize("case", CASES)
def test_the_key_in_the_warning_ends_it(case):
    maps, keys, phrase, remedy = CASES[case]
    assert any(phrase in text for text in warnings_of(maps, **keys))
    assert warnings_of(maps, **keys | remedy) == ()


def test_the_sky_across_a_small_patch_is_no_dipole():
    x = hp.pix2vec(64, np.arange(12 * 64**2))[0]
    config = {
        "bins": {"edges": [20, 70, 120]},
        "formalisms": ["standard"],
        "theory": "planck2018",
        "mask": {"cap": {"lon_deg": 0, "lat_deg": 0, "radius_deg": 6}},
    }
    for offset, warns in ((50, False), (500, True)):
        t = offset * x + np.random.default_rng(1).normal(0, 8, x.size)
        results = xpure.analyse(config | {"maps": {"A": {"file": t}}}, threads=1)
        assert any("dominated" in text for text in results.warnings) == warns
