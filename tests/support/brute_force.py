"""The estimator as dense matrices, built from the definitions with no code of the package."""

from functools import cache
from math import comb, factorial

import healpy as hp
import numpy as np
from numpy.polynomial import legendre

ROLES = {"standard": "TSS", "pure": "TPP", "hybrid": "TSP"}


@cache
def geometry(sphere):
    """Colatitude, longitude and weight of every pixel, from the sphere's defining numbers."""
    if hasattr(sphere, "nside"):
        theta, phi = hp.pix2ang(sphere.nside, np.arange(12 * sphere.nside**2))
        return theta, phi, hp.nside2pixarea(sphere.nside)
    count, step = sphere.steps + sphere.has_poles, np.pi / sphere.steps
    theta = step * (np.arange(count) + (0 if sphere.has_poles else 0.5))
    # The weights are those that integrate the first Legendre polynomials exactly.
    weight = np.linalg.solve(legendre.legvander(np.cos(theta), count - 1).T, np.eye(count)[0])
    phi = (np.arange(sphere.nphi) + sphere.offset) * 2 * np.pi / sphere.nphi
    phi, theta = np.meshgrid(phi, theta)
    return theta.ravel(), phi.ravel(), np.repeat(weight * 4 * np.pi / sphere.nphi, sphere.nphi)


@cache
def spin_harmonics(sphere, spin, ell):
    """sY_lm (m, pixel) from the explicit sum of Goldberg et al. (1967)."""
    theta, phi, _ = geometry(sphere)
    half = theta.astype(np.longdouble) / 2
    rows = np.zeros((2 * ell + 1, len(theta)), complex)
    for m in range(-ell, ell + 1) if ell >= abs(spin) else ():
        norm = factorial(ell + m) * factorial(ell - m) * (2 * ell + 1)
        norm /= 4 * np.pi * factorial(ell + spin) * factorial(ell - spin)
        total = 0
        for r in range(max(0, m - spin), min(ell - spin, ell + m) + 1):
            power = 2 * r + spin - m
            term = comb(ell - spin, r) * comb(ell + spin, r + spin - m) * (-1) ** (ell - r - spin)
            total += term * np.cos(half) ** power * np.sin(half) ** (2 * ell - power)
        rows[m + ell] = (-1.0) ** m * np.sqrt(norm) * total * np.exp(1j * m * phi)
    return rows


def _norm(ell, spin):
    return np.sqrt(factorial(ell + spin) / factorial(ell - spin))


def analysis(sphere, field, windows, ell):
    """The matrix from (T, Q, U) pixels to the field's pseudo-multipoles at l: (m, 3 npix)."""
    theta, _, area = geometry(sphere)
    zero = np.zeros((2 * ell + 1, len(theta)))
    if field == "T":
        return np.hstack([area * windows[0] * spin_harmonics(sphere, 0, ell).conj(), zero, zero])
    if ell < 2:
        return np.hstack([zero, zero, zero])
    c = {2: 1, 1: 2 * _norm(ell, 1) / _norm(ell, 2), 0: 1 / _norm(ell, 2)}
    plus = minus = 0
    for k, window in enumerate(windows):
        s = 2 - k
        plus = plus - area * c[s] * np.conj(window) * spin_harmonics(sphere, s, ell).conj()
        minus = minus - area * c[s] * (-1) ** s * window * spin_harmonics(sphere, -s, ell).conj()
    plus, minus = np.hstack([zero, plus, 1j * plus]), np.hstack([zero, minus, -1j * minus])
    return (plus + minus) / 2 if field == "E" else (plus - minus) / 2j


def synthesis(sphere, field, ell):
    """The matrix from the field's multipoles at l to (T, Q, U) pixels: (3 npix, m)."""
    zero = np.zeros((len(geometry(sphere)[0]), 2 * ell + 1))
    if field == "T":
        return np.vstack([spin_harmonics(sphere, 0, ell).T, zero, zero])
    unit = 1 if field == "E" else 1j
    plus = -unit * spin_harmonics(sphere, 2, ell).T
    minus = -np.conj(unit) * spin_harmonics(sphere, -2, ell).T
    return np.vstack([zero, (plus + minus) / 2, (plus - minus) / 2j])


def coupling_element(first, second, source_first, source_second):
    """The mean pseudo-spectrum for a unit cross-spectrum of the two sources."""
    return np.vdot(second @ source_second, first @ source_first).real / len(first)


def noise_matrix(covariance, npix):
    order = "TQU"
    return np.block(
        [
            [np.diag(np.broadcast_to(covariance[a + b if i <= j else b + a], npix))
             for j, b in enumerate(order)]
            for i, a in enumerate(order)
        ]
    )  # fmt: skip
