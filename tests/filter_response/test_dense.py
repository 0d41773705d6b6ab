"""Windows and noise bias under filters and templates, against dense matrices at Nside 4."""

from functools import cache
from itertools import pairwise

import brute_force
import numpy as np
import pytest
from builders import random_complex
from comparing import assert_same_spectra, assert_same_windows
from filtering import deprojection, map_maker, ring_polynomial, six_columns
from running import FORMALISMS, NINE, SIX
from scipy import sparse

import xpure
from xpure.sphere.grids.healpix import Healpix

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SPHERE, EDGES, LMAX = Healpix(4), (2, 5, 8), 9
BANDS = [range(a, b) for a, b in pairwise(EDGES)]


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
