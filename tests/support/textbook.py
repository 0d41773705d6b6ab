"""The quadratic estimator and the Cramer-Rao bound by dense formulas, with no code of the package.

Values are T, Q and U of the observed pixels, one after the other.
"""

from itertools import pairwise

import ducc0
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import orth
from scipy.special import eval_jacobi


def synthesis(theta, phi, lmax):
    """(value, field, mode) of real orthonormal modes, and the l of each."""
    ell, m = np.array([(n, m) for m in range(lmax + 1) for n in range(m, lmax + 1)]).T
    modes = [(i, z) for i in np.flatnonzero(ell >= 2) for z in (1, 1j)[: 1 + (m[i] > 0)]]
    # Each pixel is a ring of its own, so that any pixels will do.
    ones, start = np.ones(len(phi), np.uint64), np.arange(len(phi), dtype=np.uint64)
    rings = {"theta": theta, "nphi": ones, "phi0": phi, "ringstart": start, "lmax": lmax}
    matrix = np.zeros((3, len(phi), 3, len(modes)))
    for column, (index, phase) in enumerate(modes):
        alm = np.zeros((2, len(ell)), complex)
        alm[0, index] = phase / np.sqrt(1 + (m[index] > 0))
        matrix[0, :, 0, column] = ducc0.sht.synthesis(alm=alm[:1], spin=0, **rings)[0]
        q, u = ducc0.sht.synthesis(alm=alm, spin=2, **rings)
        matrix[1:, :, 1, column], matrix[1:, :, 2, column] = (q, u), (-u, q)
    return matrix.reshape(3 * len(phi), 3, -1), ell[[index for index, _ in modes]]


def sky_covariance(first, second, cls, ell):
    """Between two maps, each given as (value, field, mode), for C_l (3, 3, l)."""
    coloured = np.einsum("vxi,xyi->vyi", first, cls[..., ell])
    return coloured.reshape(len(first), -1) @ second.reshape(len(second), -1).T


def polarisation_covariance(theta, phi, lmax):
    """A function from EE and BB to the covariance of Q and U, through their correlations."""
    sin, cos = np.sin(theta), np.cos(theta)
    points = np.c_[sin * np.cos(phi), sin * np.sin(phi), cos]
    east = np.c_[-np.sin(phi), np.cos(phi), 0 * phi]
    axes = np.cross(east, points) + 1j * east
    normal = np.cross(points[:, None], points)
    length = np.linalg.norm(normal, axis=2, keepdims=True)
    angle = np.arctan2(length[..., 0], points @ points.T)
    normal = np.where(length > 1e-9, normal / length.clip(1e-9), east[:, None])
    here, there = (np.einsum(f"ijk,{n}k->ij", normal, axes) ** 2 for n in "ij")
    nodes, ell = np.linspace(0, np.pi, 20001), np.arange(2, lmax + 1)[:, None]
    wigner = {
        s: eval_jacobi(ell - 2, 2 - 2 * s, 2 + 2 * s, np.cos(nodes))
        * (1 + s * np.cos(nodes)) ** 2
        / 4
        for s in (1, -1)
    }

    def covariance(ee, bb):
        plus, minus = (
            CubicSpline(nodes, (ee + s * bb)[2:] @ (d * (2 * ell + 1)) / (8 * np.pi))(angle)
            for s, d in wigner.items()
        )
        plus, minus = plus * here * there.conj(), minus * here * there
        rows = (
            [(plus + minus).real, (minus - plus).imag],
            [(plus + minus).imag, (plus - minus).real],
        )
        return np.block(list(rows))

    return covariance


def inverse_in_range(covariance, operator):
    """Of a covariance that has been through this operator."""
    basis = orth(operator, 1e-9)
    return basis @ np.linalg.solve(basis.T @ covariance @ basis, basis.T)


def unit_sky(spectrum, shape, *, symmetric):
    cls, (x, y) = np.zeros((3, 3, len(shape))), map("TEB".index, spectrum)
    cls[x, y] = shape
    cls[y, x] = shape if symmetric else cls[y, x]
    return cls


class Estimator:
    """For the maps `first` and `second`, each (its sky as (value, field, mode), its weight).

    Band power n is d1 @ forms[n] @ d2, less the noise. `edges` include the guards.
    """

    def __init__(self, first, second, ell, spectra, edges, reported):
        self.skies, self.ell, self.spectra = (first[0], second[0]), ell, spectra
        every = np.arange(ell.max() + 1)
        flat = 2 * np.pi / np.maximum(every * (every + 1), 1)
        shapes = [flat * (every >= lo) * (every < hi) for lo, hi in pairwise(edges)]
        slopes = np.array([self._slope(name, shape) for name in spectra for shape in shapes])
        raw = first[1] @ slopes @ second[1]
        fisher = np.tensordot(raw, slopes, ((1, 2), (1, 2)))
        scale = np.sqrt(np.diag(fisher))
        inverse = np.linalg.inv(fisher / np.outer(scale, scale)) / np.outer(scale, scale)
        rows = inverse.reshape(len(spectra), len(shapes), -1)[:, reported]
        self.forms = np.tensordot(rows.reshape(-1, len(raw)), raw, 1)

    def _slope(self, name, shape):
        cls = unit_sky(name, shape, symmetric=name[::-1] not in self.spectra)
        return sky_covariance(*self.skies, cls, self.ell)

    def mean(self, covariance):
        """(spectrum, band)."""
        return np.tensordot(self.forms, covariance, 2).reshape(len(self.spectra), -1)

    def windows(self):
        """(spectrum, band, spectrum, l)."""
        units = np.eye(self.ell.max() + 1)
        columns = [[self.mean(self._slope(name, unit)) for unit in units] for name in self.spectra]
        return np.array(columns).transpose(2, 3, 0, 1)


def covariance_of(estimators, between):
    """Over all their band powers. They go by their two maps, and so do the maps' covariances."""
    rows = []
    for (a, b), one in estimators.items():
        rows.append([])
        for (c, d), other in estimators.items():
            direct = between[a, c] @ other.forms @ between[d, b]
            crossed = between[a, d] @ other.forms.swapaxes(1, 2) @ between[c, b]
            rows[-1].append(np.tensordot(one.forms, direct + crossed, ((1, 2), (1, 2))))
    return np.block(rows)


def bound(inverse, slopes):
    """The least covariance of parameters that change the data's covariance by these slopes."""
    products = [inverse @ slope for slope in slopes]
    return np.linalg.inv([[np.sum(a * b.T) / 2 for a in products] for b in products])
