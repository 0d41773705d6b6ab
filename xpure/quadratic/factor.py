"""Solves with a covariance that may be singular, by a pivoted Cholesky factor in its place."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from xpure.arrays import Indices, Reals

# A value is left out if the others leave less than this share of its variance.
REDUNDANT = 1e-10


class Pivots(NamedTuple):
    """The pivoting of a factor: the first `rank` values in `order` are kept.

    Each value was divided by its `scale`.
    """

    order: Indices
    rank: int
    scale: Reals


def factor_in_place(covariance: Reals, spans: Iterable[slice]) -> Pivots:
    """Replace a covariance by its Cholesky factor, and return the pivoting.

    Only the upper triangle is read. The values within each of `spans` are of one kind.
    """
    variance = np.diag(covariance).copy()
    for span in spans:  # what a filter empties holds only rounding, which must stay small
        variance[span] = np.maximum(variance[span], np.mean(np.abs(variance[span])) / 100)
    scale = np.sqrt(np.where(variance > 0, variance, 1))
    for index, row in enumerate(covariance):
        row[index:] /= scale[index] * scale[index:]
    _, order, rank, _ = lapack.dpstrf(covariance.T, REDUNDANT, lower=True, overwrite_a=True)
    # With a unit matrix for the rest, LAPACK can take the whole array, and makes no copy.
    covariance[:, rank:] = 0
    np.fill_diagonal(covariance[rank:, rank:], 1)
    return Pivots(order - 1, rank, scale)


def solve(factor: Reals, pivots: Pivots, values: Reals) -> Reals:
    """Apply the inverse covariance of the kept values to each of (batch, value). The rest get 0."""
    right = np.take(values / pivots.scale, pivots.order, axis=1)
    right[:, pivots.rank :] = 0
    solved, _ = lapack.dpotrs(factor.T, right.T, lower=True, overwrite_b=True)
    return np.take(solved.T, np.argsort(pivots.order), axis=1) / pivots.scale
