"""Wigner d functions on Gauss-Legendre nodes: series in l, and projections onto l."""

from collections.abc import Callable, Iterator
from math import comb, sqrt

import ducc0
import numpy as np

from xpure.arrays import Complexes, Reals

ROWS_PER_BLOCK = 96
FEW_ROWS = 16  # up to here, a recurrence in ducc0 for every two beats one in NumPy for all


def quadrature(degree: int) -> tuple[Reals, Reals]:
    """Colatitudes and weights that integrate any polynomial of this degree in cos(theta)."""
    count = degree // 2 + 1
    return ducc0.misc.GL_thetas(count), ducc0.misc.GL_weights(count, 1) / (2 * np.pi)


def canonical(a: int, b: int) -> tuple[int, tuple[int, int]]:
    """(sign, (a', b')) with a' >= |b'| and d_ab = sign d_a'b'."""
    sign = 1
    if abs(b) > abs(a):
        a, b, sign = b, a, (-1) ** ((a - b) % 2)
    if a < 0:
        a, b, sign = -a, -b, sign * (-1) ** ((a - b) % 2)
    return sign, (a, b)


def _d_blocks(a: int, b: int, lmax: int, theta: Reals) -> Iterator[tuple[slice, Reals, Reals]]:
    """Yield (multipoles, scale, table) with d^l_ab = scale[l] table[l]. The table is reused.

    The scale turns the three-term recurrence into t[l+1] = (u x + v) t[l] - t[l-1], which takes
    one matrix product and two passes over each row.
    """
    sign, (a, b) = canonical(a, b)
    if lmax < a:
        return
    ell = np.arange(a, lmax + 1, dtype=float)
    root = np.sqrt(((ell + 1) ** 2 - a * a) * ((ell + 1) ** 2 - b * b)) / (ell + 1)
    scale = np.ones(len(ell) + 1)
    ratio = root[:-1] / root[1:]
    scale[2::2], scale[3::2] = np.cumprod(ratio[::2]), np.cumprod(ratio[1::2])
    slope = (2 * ell + 1) / root * scale[:-1] / scale[1:]
    offset = -slope * a * b / np.maximum(ell * (ell + 1), 1)
    steps = np.stack([slope, offset], axis=1)
    basis = np.stack([np.cos(theta), np.ones_like(theta)])

    table = np.zeros((ROWS_PER_BLOCK + 2, len(theta)))
    half = theta / 2
    table[1] = (
        sqrt(comb(2 * a, a - b)) * np.cos(half) ** (a + b) * (-np.sin(half)) ** (a - b) * sign
    )
    rows = list(table)
    for start in range(0, len(ell), ROWS_PER_BLOCK):
        count = min(ROWS_PER_BLOCK, len(ell) - start)
        np.matmul(steps[start : start + count], basis, out=table[2 : count + 2])
        for before, current, following in zip(rows, rows[1:], rows[2 : count + 2]):
            following *= current
            following -= before
        multipoles = slice(a + start, a + start + count)
        yield multipoles, scale[start : start + count], table[1 : count + 1]
        table[:2] = table[count : count + 2]


class _OneOrder:
    """d^l_ab from ducc0's harmonics of order a and spin |b|, for two real rows at a time."""

    def __init__(self, a: int, b: int, lmax: int, theta: Reals) -> None:
        sign, (a, b) = canonical(a, b)
        first = np.zeros(1, np.uint64)
        self.keys = {
            "lmax": lmax,
            "spin": abs(b),
            "theta": theta,
            "mval": first + a,
            "mstart": first,
        }
        self.stokes = np.array([1, -1j * np.sign(b)])[: 1 + bool(b)]
        sign *= 1 if b == 0 else -1 if b > 0 else -((-1) ** b)
        ell = np.arange(lmax + 1)
        self.norm = sign * np.sqrt(4 * np.pi / (2 * ell + 1)) * (ell >= a)

    @staticmethod
    def by_twos(function: Callable[[Complexes], Complexes], rows: Reals) -> Reals:
        padded = np.vstack([rows, np.zeros_like(rows[: len(rows) % 2])])
        found = np.array([function(own) for own in padded[::2] + 1j * padded[1::2]])
        return np.stack([found.real, found.imag], axis=1).reshape(len(padded), -1)[: len(rows)]

    def series(self, row: Complexes) -> Complexes:
        alm = np.zeros((len(self.stokes), len(row)), complex)
        alm[0] = row * self.norm
        return self.stokes @ ducc0.sht.alm2leg(alm=alm, **self.keys)[..., 0]

    def project(self, row: Complexes) -> Complexes:
        leg = np.outer(self.stokes.conj(), row)
        alm = np.zeros((len(self.stokes), len(self.norm)), complex)
        return ducc0.sht.leg2alm(leg=leg[..., None], alm=alm, **self.keys)[0] * self.norm


def series(coefficients: Reals, a: int, b: int, theta: Reals) -> Reals:
    """Sum over l of coefficients[row, l] d^l_ab(theta): real (rows, nodes)."""
    result = np.zeros((len(coefficients), len(theta)))
    lmax = np.flatnonzero(coefficients.any(axis=0)).max(initial=-1)
    if len(coefficients) <= FEW_ROWS and lmax >= 2:
        own = _OneOrder(a, b, lmax, theta)
        return own.by_twos(own.series, coefficients[:, : lmax + 1])
    for multipoles, scale, table in _d_blocks(a, b, lmax, theta):
        part = coefficients[:, multipoles]
        active = np.flatnonzero(part.any(axis=1))  # a band's row is zero at nearly every l
        if len(active):
            rows = slice(active[0], active[-1] + 1)
            result[rows] += (part[rows] * scale) @ table
    return result


def project(values: Reals, a: int, b: int, lmax: int, theta: Reals) -> Reals:
    """Sum over nodes of values[row, node] d^l_ab(theta): real (rows, lmax + 1)."""
    if len(values) <= FEW_ROWS and lmax >= 2:
        own = _OneOrder(a, b, lmax, theta)
        return own.by_twos(own.project, values)
    result = np.zeros((len(values), lmax + 1))
    for multipoles, scale, table in _d_blocks(a, b, lmax, theta):
        result[:, multipoles] = (values @ table.T) * scale
    return result
