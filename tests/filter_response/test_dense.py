"""Filters and templates against dense matrices, through whole runs at Nside 4."""

from functools import cache
from itertools import pairwise

import brute_force
import numpy as np
import pytest
from builders import TINY_SPHERES, assert_close, random_complex
from comparing import assert_same_spectra, assert_same_windows
from filtering import deprojection, map_maker, ring_polynomial, six_columns
from running import FORMALISMS, NINE, SIX
from scipy import sparse

import xpure
from xpure.instrument.filters import Chain
from xpure.instrument.fourier_filter import FourierFilter
from xpure.instrument.noise import WhiteNoise
from xpure.instrument.observation_matrix import ObservationMatrix
from xpure.instrument.ring_polynomial import RingPolynomial
from xpure.instrument.templates import Deprojection, Templates
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.stokes import COMPONENTS, PixelCovariance, Stokes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SPHERE, EDGES, LMAX = Healpix(4), (2, 5, 8), 9
BANDS = [range(a, b) for a, b in pairwise(EDGES)]


def as_operator(dense, size):
    everything = np.arange(3 * size)
    return ObservationMatrix(sparse.csr_array(dense), everything, everything, size, "TP")


def as_dense(function, size):
    columns = function(Stokes.unstacked(np.eye(3 * size).reshape(-1, 3, size), "TP"))
    return columns.stacked().reshape(3 * size, -1).T


@pytest.mark.parametrize("sphere", TINY_SPHERES, ids=repr)
def test_operators_and_their_transposes_equal_dense_matrices(sphere):
    rng, grid, size = np.random.default_rng(0), Grid.full_sky(sphere), sphere.size
    inside = {part: rng.random(size) < 0.7 for part in "TP"}
    inside["P"][40:112] = True  # whole rings
    maps, weights = rng.normal(size=(3, 3, size)), {part: rng.random(size) for part in "TP"}
    maps[2] = 7 * maps[0]
    matrix = rng.normal(size=(3 * size, 3 * size))
    steps = {
        RingPolynomial.over(grid, inside, 2): sparse.block_diag(
            [ring_polynomial(sphere, inside[part], 2) for part in "TPP"]
        ).toarray(),
        as_operator(matrix, size): matrix,
        Deprojection(Templates({}, Stokes.unstacked(maps, "TP")), weights, ""): deprojection(
            maps, *weights.values()
        ),
    }
    steps[Chain.of(steps)] = np.linalg.multi_dot(list(steps.values())[::-1])
    for step, expected in steps.items():
        assert_close(as_dense(step.apply, size), expected, 1e-12)
        assert_close(as_dense(step.transpose, size), expected.T, 1e-12)


def test_the_fourier_filter_has_its_transpose():
    rng, sphere = np.random.default_rng(0), TINY_SPHERES[2]
    grid, box = (
        Grid(sphere, np.flatnonzero(rng.random(sphere.size) < 0.8)),
        Box(sphere, (5, 11), (6, 4)),
    )
    step = FourierFilter(grid, box, {part: rng.random(grid.size) for part in "TP"}, 2, 1)
    assert_close(as_dense(step.transpose, grid.size), as_dense(step.apply, grid.size).T, 1e-12)


def test_noise_under_a_matrix_is_drawn_with_the_covariance_r_n():
    rng = np.random.default_rng(1)
    matrix, noise = map_maker(rng, np.arange(48) % 5 > 0)
    white = WhiteNoise(PixelCovariance(dict(zip(COMPONENTS, six_columns(noise)))))
    own, zeros = as_operator(matrix, 48).on_noise(white), Stokes.unstacked(np.zeros((3, 48)), "TP")

    class Unit:
        """Gives one unit vector in place of random numbers."""

        def __init__(self, index):
            self.standard_normal = lambda shape: np.eye(144)[index].reshape(shape)

    root = np.array([own.added_to(zeros, Unit(n), 1).stacked().ravel() for n in range(144)])
    scale = np.outer(*[np.sqrt(np.diag(noise)) + (np.diag(noise) == 0)] * 2)
    assert_close(root.T @ root / scale, matrix @ noise / scale, 1e-3)  # the polynomial's accuracy
    assert np.abs((matrix @ noise @ matrix.T - matrix @ noise) / scale).max() > 1e-2


class Map:
    """The keys of a map, and the dense operator and noise covariance that they stand for."""

    def __init__(self, rng, kind, templates):
        size = SPHERE.size
        inside = rng.random(size) < 0.75
        self.windows = {
            "T": [rng.uniform(0.2, 1, size) * inside],
            "S": [rng.uniform(0.2, 1, size) * inside],
            "P": [w * inside for w in (rng.uniform(0.2, 1, size), *random_complex(rng, (2, size)))],
        }
        roles = {"temperature": "T", "standard": "S", "pure": "P"}
        matrix, self.noise = map_maker(rng, inside | (rng.random(size) < 0.5))
        self.data, self.fwhm = rng.normal(size=(3, size)), rng.uniform(300, 900)
        self.keys = {
            "file": self.data,
            "beam": {"fwhm_arcmin": self.fwhm},
            "noise": {"covariance": six_columns(self.noise)},
            "windows": {
                role: {"kind": "files"} | {f"spin{k}": w for k, w in enumerate(self.windows[x])}
                for role, x in roles.items()
            },
        }
        self.operator = np.eye(3 * size)
        if "rings" in kind:
            self.keys["filter"] = {"ring_polynomial": 1}
            self.operator = np.kron(np.eye(3), ring_polynomial(SPHERE, inside, 1).toarray())
        elif "matrix" in kind:
            self.keys["filter"] = {"matrix": sparse.csr_array(matrix), "ordering": "ring"}
            self.operator = matrix
        self.noise = (
            self.operator @ self.noise @ (np.eye(3 * size) if kind == "matrix" else self.operator.T)
        )
        self.data = self.data.ravel()
        if "applied" in kind:
            self.keys["filter"]["apply"], self.data = True, self.operator @ self.data
        if templates:
            self.keys["templates"] = maps = rng.normal(size=(templates, 3, size))
            if "applied" in kind:
                maps = (maps.reshape(templates, -1) @ self.operator.T).reshape(maps.shape)
            fit = deprojection(maps, *(self.windows[x][0] ** 2 for x in "TS"))
            self.operator, self.noise = fit @ self.operator, fit @ self.noise @ fit.T
            self.data = fit @ self.data

    def beam(self, ell):
        return np.exp(-ell * (ell + 1) * np.radians(self.fwhm / 60) ** 2 / (16 * np.log(2)))

    @cache  # noqa: B019
    def analysis(self, role, field, band):
        rows = (
            brute_force.analysis(SPHERE, field, self.windows[role], ell)
            / np.sqrt((2 * ell + 1) * len(band))
            for ell in band
        )
        return np.vstack(list(rows))


def dense_estimate(a, b, formalism):
    """Band powers and their windows."""
    spectra, roles = SIX if a is b else NINE, dict(zip("TEB", brute_force.ROLES[formalism]))
    skies = [
        {
            (x, ell): own.beam(ell) * own.operator @ brute_force.synthesis(SPHERE, x, ell)
            for x in "TEB"
            for ell in range(LMAX + 1)
        }
        for own in (a, b)
    ]
    response = np.zeros((len(spectra), len(BANDS), len(spectra), LMAX + 1))
    pseudo = np.zeros(response.shape[:2])
    for row, band in np.ndindex(pseudo.shape):
        both = [m.analysis(roles[x], x, BANDS[band]) for m, x in zip((a, b), spectra[row])]
        pseudo[row, band] = np.vdot(both[1] @ b.data, both[0] @ a.data).real
        pseudo[row, band] -= (a is b) * np.vdot(both[1], both[0] @ a.noise).real
        u, v = ({k: own @ y for k, y in sky.items()} for own, sky in zip(both, skies))
        for name, ell in ((name, ell) for name in NINE for ell in range(LMAX + 1)):
            column = spectra.index(name if name in spectra else name[::-1])
            response[row, band, column, ell] += np.vdot(v[name[1], ell], u[name[0], ell]).real
    binned = np.add.reduceat(response[..., : EDGES[-1]], EDGES[:-1], axis=3)
    inverse = np.linalg.inv(binned.reshape(pseudo.size, -1))
    windows = inverse @ response.reshape(pseudo.size, -1)
    return (inverse @ pseudo.ravel()).reshape(pseudo.shape), windows.reshape(response.shape)


@pytest.mark.parametrize(
    "kinds",
    [
        (("rings", 0), ("matrix", 2)),
        (("none", 2), ("none", 1)),
        (("applied matrix", 1), ("none", 0)),
        (("applied rings", 1), ("none", 1)),
    ],
    ids=str,
)
def test_windows_and_noise_bias_equal_dense_matrices(kinds):
    rng = np.random.default_rng(2)
    maps = {name: Map(rng, *kind) for name, kind in zip("AB", kinds)}
    results = xpure.analyse(
        {
            "lmax_signal": LMAX,
            "bins": {"edges": EDGES, "weighting": "Cl", "guard": False},
            "formalisms": FORMALISMS,
            "pixel_window": False,
            "maps": {name: own.keys for name, own in maps.items()},
        },
        threads=1,
    )
    for formalism in FORMALISMS:
        for pair in results.pairs:
            spectra, windows = dense_estimate(*map(maps.get, pair), formalism)
            found = results.spectra(formalism, *pair)
            assert_same_windows(results.windows(formalism, *pair), windows, 1e-10)
            assert_same_spectra(
                np.array([found[s] for s in results.spectrum_names(*pair)]), spectra, 1e-10
            )
