"""Wigner d functions on Gauss-Legendre nodes: series in l, and projections onto l.

A series turns a spectrum into a correlation function, and a projection turns it back. Together they
take the place of the 3j symbols of Grain et al. (2012), appendix A.
"""

from collections.abc import Callable, Iterator
from math import comb, sqrt

import ducc0
import numpy as np

from xpure.arrays import Complexes, Reals

ROWS_PER_BLOCK = 96
FEW_ROWS = 16  # up to here, a recurrence in ducc0 for every two beats one in NumPy for all


def quadrature(degree: int) -> tuple[Reals, Reals]:
    """Return colatitudes and weights that integrate any polynomial of this degree in cos(theta)."""
    count = degree // 2 + 1
    return ducc0.misc.GL_thetas(count), ducc0.misc.GL_weights(count, 1) / (2 * np.pi)


def canonical(a: int, b: int) -> tuple[int, tuple[int, int]]:
    """Return (sign, (a', b')) such that a' >= |b'| and d^l_ab = sign d^l_a'b'."""
    sign = 1
    if abs(b) > abs(a):
        a, b, sign = b, a, (-1) ** ((a - b) % 2)
    if a < 0:
        a, b, sign = -a, -b, sign * (-1) ** ((a - b) % 2)
    return sign, (a, b)


def _d_blocks(a: int, b: int, lmax: int, theta: Reals) -> Iterator[tuple[slice, Reals, Reals]]:
    """Yield (ells, scale, table) for runs of l, with d^l_ab(theta) = scale[l] table[l].

    The table is reused. The scale turns the three-term recurrence in x = cos(theta) into t[l+1] =
    (u x + v) t[l] - t[l-1], which takes one matrix product and two passes over each row.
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
        yield (
            slice(a + start, a + start + count),
            scale[start : start + count],
            table[1 : count + 1],
        )
        table[:2] = table[count : count + 2]


class _OneOrder:
    """Sums with d^l_ab for one complex row, from ducc0's harmonics of order a and spin |b|."""

    def __init__(self, a: int, b: int, lmax: int, theta: Reals) -> None:
        sign, (a, b) = canonical(a, b)
        self.keywords = {
            "lmax": lmax,
            "spin": abs(b),
            "theta": theta,
            "mval": np.array([a], np.uint64),
            "mstart": np.zeros(1, np.uint64),
        }
        self.stokes = np.ones(1, complex)  # makes the field of spin b from ducc0's components
        if b:
            self.stokes = np.array([1, -1j * np.sign(b)])
            sign *= -1 if b > 0 else -((-1) ** b)
        ell = np.arange(lmax + 1)
        self.norm = np.where(ell >= a, sign * np.sqrt(4 * np.pi / (2 * ell + 1)), 0)

    def series(self, row: Complexes) -> Complexes:
        """Sum row[l] d^l_ab(theta) over l."""
        alm = np.zeros((len(self.stokes), len(row)), complex)
        alm[0] = row * self.norm
        return self.stokes @ ducc0.sht.alm2leg(alm=alm, **self.keywords)[..., 0]

    def project(self, row: Complexes) -> Complexes:
        """Sum row[node] d^l_ab(theta) over the nodes."""
        leg = np.outer(self.stokes.conj(), row)
        alm = np.zeros((len(self.stokes), len(self.norm)), complex)
        return ducc0.sht.leg2alm(leg=leg[..., None], alm=alm, **self.keywords)[0] * self.norm


def _by_twos(function: Callable[[Complexes], Complexes], rows: Reals) -> Reals:
    """Apply a real linear function to real rows, two at a time as the parts of a complex one."""
    padded = np.vstack([rows, np.zeros_like(rows[0])]) if len(rows) % 2 else rows
    found = np.array([function(pair) for pair in padded[::2] + 1j * padded[1::2]])
    return np.stack([found.real, found.imag], axis=1).reshape(len(padded), -1)[: len(rows)]


def series(coefficients: Reals, a: int, b: int, theta: Reals) -> Reals:
    """Sum coefficients[row, l] d^l_ab(theta) over l. The result is real, (rows, nodes)."""
    lmax = np.flatnonzero(coefficients.any(axis=0)).max(initial=-1)
    if len(coefficients) <= FEW_ROWS and lmax >= 2:
        return _by_twos(_OneOrder(a, b, lmax, theta).series, coefficients[:, : lmax + 1])
    result = np.zeros((len(coefficients), len(theta)))
    for ells, scale, table in _d_blocks(a, b, lmax, theta):
        # A band's row is zero at nearly every l.
        active = np.flatnonzero(coefficients[:, ells].any(axis=1))
        if len(active):
            rows = slice(active[0], active[-1] + 1)
            result[rows] += (coefficients[rows, ells] * scale) @ table
    return result


def project(values: Reals, a: int, b: int, lmax: int, theta: Reals) -> Reals:
    """Sum values[row, node] d^l_ab(theta) over the nodes. The result is real, (rows, lmax + 1)."""
    if len(values) <= FEW_ROWS and lmax >= 2:
        return _by_twos(_OneOrder(a, b, lmax, theta).project, values)
    result = np.zeros((len(values), lmax + 1))
    for ells, scale, table in _d_blocks(a, b, lmax, theta):
        result[:, ells] = (values @ table.T) * scale
    return result
