"""One set of weights for all frequencies lets foregrounds cancel."""

import numpy as np
import pytest
from drawn_configs import check_means_and_errors
from running import TAPER, analysed, warned

import xpure
from xpure.instrument.channel import Channel
from xpure.instrument.cleaned import cleaned_channel
from xpure.instrument.noise import WhiteNoise
from xpure.instrument.response import Response
from xpure.sky.model import Sky
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.stokes import PixelCovariance

DUST = {"EE": {"amplitude": 56, "alpha": -0.32}, "BB": {"amplitude": 28, "alpha": -0.16}}
MAPS = {
    name: {
        "fields": "QU",
        "frequency_ghz": frequency,
        "beam": {"fwhm_arcmin": fwhm},
        "noise": {"uK_arcmin": 3},
    }
    for name, frequency, fwhm in (("A", 93, 240), ("B", 145, 140))
}
CONFIG = {
    "nside": 16,
    "bins": {"edges": [4, 14, 24, 34]},
    "mask": {"cap": {"radius_deg": 40}},
    "windows": {"standard": TAPER, "pure": {"kind": "optimal"}},
    "formalisms": ["quadratic", "hybrid"],
    "maps": MAPS,
    "theory": {"name": "planck2018", "r": 0},
    "foregrounds": {"dust": DUST},
    "covariance": {"probes": 16},
    "fit": {"parameters": ["r", "dust"]},
}


@pytest.mark.long
def test_the_error_of_r_falls_and_its_absence_is_warned_of():
    own, shared = (analysed(CONFIG | {"shared_weights": flag}) for flag in (False, True))
    errors = {f: [r.fit(f)["ERROR"][0] for r in (own, shared)] for f in CONFIG["formalisms"]}
    assert errors["quadratic"][1] < errors["quadratic"][0] / 2
    assert errors["quadratic"][1] < errors["hybrid"][1] < errors["hybrid"][0]
    assert warned(own, "shared_weights: true") and not warned(shared, "shared_weights")


def test_tapers_that_are_equal_anyway_need_no_warning():
    tapered = {"formalisms": ["hybrid"], "windows": {"standard": TAPER, "pure": TAPER}}
    assert not warned(analysed(CONFIG | tapered), "shared_weights")


def test_every_map_needs_its_noise():
    maps = MAPS | {"B": MAPS["B"] | {"noise": None}}
    with pytest.raises(xpure.InputError, match=r"Set `maps\.B\.noise`"):
        analysed(CONFIG | {"maps": maps, "shared_weights": True, "formalisms": ["quadratic"]})


def test_the_cleaned_noise_is_that_of_generalised_least_squares():
    grid, ell = Grid(Healpix(4), np.arange(192)), np.arange(12)
    beams = [np.exp(-np.outer([1, 1, 1], ell**2) / width) for width in (90, 200, 400)]
    variances, scales, dust = np.array([1.0, 2, 9]), np.array([0.1, 1, 6]), 3 / (ell + 1.0) ** 2
    channels = [
        Channel("", "TEB", Response(beam, (1, scale)), WhiteNoise(PixelCovariance(components)))
        for beam, scale, variance in zip(beams, scales, variances)
        for components in [{"TT": variance, "QQ": variance, "UU": variance}]
    ]
    sky, everywhere = Sky.of(*(np.eye(3)[..., None] * dust for _ in range(2))), np.ones(192, bool)
    cleaned = cleaned_channel(grid, channels, everywhere, sky, range(2, 12))
    found = cleaned.noise.spectra(grid, everywhere) / cleaned.response.smoothing**2
    for degree in range(2, 12):
        noise = np.diag(variances * np.pi / 48 / np.array(beams)[:, 0, degree] ** 2)
        matrix = noise + dust[degree] * np.outer(scales, scales)
        assert found[:, degree] == pytest.approx(1 / np.linalg.inv(matrix).sum())


def test_each_map_keeps_its_own_templates():
    template = np.random.default_rng(0).normal(size=(3, 12 * 8**2))
    maps = MAPS | {"A": MAPS["A"] | {"templates": [template], "fields": "TQU", "remove": "dipole"}}
    small = {"nside": 8, "bins": {"edges": [5, 11, 17]}, "mask": {"cap": {"radius_deg": 80}}}
    sampled = {"simulations": {"count": 160}, "covariance": None, "fit": None}
    shared = {"maps": maps, "shared_weights": True, "formalisms": ["quadratic"]}
    check_means_and_errors(CONFIG | small | sampled | shared)
