"""Band powers, windows and covariance equal the dense formulas."""

from functools import cache
from itertools import combinations_with_replacement

import healpy as hp
import numpy as np
import pytest
import textbook
from comparing import assert_same_windows
from filtering import deprojection, map_maker, ring_polynomial, six_columns
from running import NINE, SIX, cap_mask, write_theory
from scipy import sparse
from scipy.linalg import block_diag

import xpure
from xpure.quadratic import modes
from xpure.sphere.grids.healpix import Healpix

NSIDE, LMAX, EDGES = 4, 11, [3, 5, 8]
SOLVED = [2, *EDGES, 11]
DL = {"TT": 100.0, "EE": 3.0, "BB": 0.5, "TE": 9.0, "TB": 1.0, "EB": 0.2}
INSIDE = cap_mask(NSIDE, 80) > 0
KEPT = np.tile(INSIDE, 3)
TOLERANCE = 1e-8
RNG = np.random.default_rng(1)
MAPS = {name: RNG.normal(size=(3, len(INSIDE))) * [[10], [2], [2]] for name in "AB"}
HITS = RNG.uniform(1, 9, len(INSIDE))
TEMPLATES = RNG.normal(size=(2, 3, len(INSIDE)))


@cache
def full_synthesis():
    return textbook.synthesis(*hp.pix2ang(NSIDE, np.arange(len(INSIDE))), LMAX)


def theory():
    ell = np.arange(LMAX + 1)
    shape = 2 * np.pi / np.maximum(ell * (ell + 1), 1)
    return sum(textbook.unit_sky(name, dl * shape, symmetric=True) for name, dl in DL.items())


def white(per_hit):
    return np.diag(np.tile(per_hit**2 / HITS, 3))


class Dense:
    """One map, given its operator and its noise after that, both on the whole sphere."""

    def __init__(self, fwhm_deg, operator, noise, data):
        matrix, self.ell = full_synthesis()
        beam = np.exp(-self.ell * (self.ell + 1) * np.radians(fwhm_deg) ** 2 / (16 * np.log(2)))
        self.sky = np.tensordot(operator[KEPT], matrix * beam, 1)
        self.noise, self.data = noise[np.ix_(KEPT, KEPT)], data.ravel()[KEPT]
        covariance = self.signal(self) + self.noise
        self.weight = textbook.inverse_in_range(covariance, np.c_[operator[KEPT], self.noise])

    def signal(self, other):
        return textbook.sky_covariance(self.sky, other.sky, theory(), self.ell)


def analyse(folder, maps, **keys):
    config = {
        "formalisms": ["quadratic"],
        "bins": {"edges": EDGES},
        "pixel_window": False,
        "mask": {"file": INSIDE.astype(float)},
        "theory": {"file": write_theory(folder / "theory.txt", 20, **DL), "quantity": "Dl"},
        "maps": maps,
    }
    return xpure.analyse(config | keys, threads=1)


def settings(name, fwhm_deg, per_hit, **keys):
    ell = np.arange(LMAX + 1)
    beam = np.exp(-ell * (ell + 1) * np.radians(fwhm_deg) ** 2 / (16 * np.log(2)))
    noise = {"uK_per_hit": per_hit, "hits": HITS}
    return {"file": MAPS[name], "beam": {"file": beam}, "noise": noise} | keys


def assert_textbook(results, maps, true_noise=None):
    estimators, between = {}, {}
    for (a, first), (b, second) in combinations_with_replacement(maps.items(), 2):
        sides = ((own.sky, own.weight) for own in (first, second))
        spectra = SIX if a == b else NINE
        estimators[a, b] = textbook.Estimator(*sides, first.ell, spectra, SOLVED, slice(1, -1))
        noise = (true_noise or {}).get(a, first.noise)
        between[a, b] = first.signal(second) + (a == b) * noise
        between[b, a] = between[a, b].T
    covariance = textbook.covariance_of(estimators, between)
    sigma = np.sqrt(np.diag(covariance))
    found = results.covariance("quadratic").matrix
    assert np.abs((found - covariance) / np.outer(sigma, sigma)).max() < TOLERANCE
    for (a, b), own in estimators.items():
        errors, sigma = np.split(sigma, [len(own.forms)])
        errors, table = errors.reshape(len(own.spectra), -1), results.spectra("quadratic", a, b)
        expected = own.mean(np.outer(maps[a].data, maps[b].data) - (a == b) * maps[a].noise)
        assert np.abs(([table[s] for s in own.spectra] - expected) / errors).max() < TOLERANCE
        windows = results.windows("quadratic", a, b)
        assert_same_windows(windows[..., 2:], own.windows()[..., 2:], TOLERANCE)


ONE = np.eye(len(KEPT))


def test_one_map_with_uneven_noise(tmp_path):
    results = analyse(tmp_path, {"A": settings("A", 8, 2)})
    assert results.errors_from == "EXACT"
    assert_textbook(results, {"A": Dense(8, ONE, white(2), MAPS["A"])})


def test_the_covariance_is_that_of_the_simulated_noise(tmp_path):
    louder = {"uK_per_hit": 5, "hits": HITS}
    results = analyse(tmp_path, {"A": settings("A", 8, 2, simulated_noise=louder)})
    true = {"A": white(5)[np.ix_(KEPT, KEPT)]}
    assert_textbook(results, {"A": Dense(8, ONE, white(2), MAPS["A"])}, true)


def test_maps_that_share_their_weights(tmp_path):
    results = analyse(tmp_path, {name: settings(name, 8, 2) for name in "AB"})
    assert_textbook(results, {name: Dense(8, ONE, white(2), MAPS[name]) for name in "AB"})


@pytest.mark.parametrize("combines_modes", [False, True])
def test_a_filtered_map_crossed_with_one_that_has_templates(tmp_path, monkeypatch, combines_modes):
    if combines_modes:  # as on a small patch
        monkeypatch.setattr("xpure.stages.quadratic.weights.likely_count", lambda *_: 0)
        monkeypatch.setattr(modes, "UNSEEN", 1e-9)
    rings = block_diag(*[ring_polynomial(Healpix(NSIDE), INSIDE, 1).toarray()] * 3)
    fitted = deprojection(TEMPLATES, INSIDE * 1.0, INSIDE * 1.0)
    first = settings("A", 8, 2, filter={"ring_polynomial": 1, "apply": True})
    results = analyse(tmp_path, {"A": first, "B": settings("B", 5, 3, templates=list(TEMPLATES))})
    maps = {
        "A": Dense(8, rings, rings @ white(2) @ rings.T, rings @ MAPS["A"].ravel()),
        "B": Dense(5, fitted, fitted @ white(3) @ fitted.T, fitted @ MAPS["B"].ravel()),
    }
    assert_textbook(results, maps)


def test_an_observation_matrix(tmp_path):
    matrix, noise = map_maker(np.random.default_rng(2), INSIDE)
    sparse.save_npz(tmp_path / "matrix.npz", sparse.csr_array(matrix))
    keys = {
        "filter": {"matrix": tmp_path / "matrix.npz", "ordering": "ring"},
        "noise": {"covariance": six_columns(noise)},
    }
    results = analyse(tmp_path, {"A": settings("A", 8, 0) | keys})
    assert_textbook(results, {"A": Dense(8, matrix, matrix @ noise, MAPS["A"])})
