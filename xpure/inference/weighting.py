"""Weighing band powers by a covariance that may be singular, or from few realisations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xpure.arrays import Reals

REALISATIONS_PER_POINT = 4  # with fewer, inverting a sampled covariance loses more than it gains


def solver(covariance: Reals) -> Callable[[Reals], Reals] | None:
    """Return v -> v covariance^-1, or None if some combination of the entries has no variance."""
    variance = np.diag(covariance)
    if not np.all(variance > 0):
        return None
    sigma = np.sqrt(variance)
    values, vectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    if values[0] < 1e-12 * values[-1]:
        return None
    return lambda v: ((v / sigma) @ vectors / values) @ vectors.T / sigma


class Weighting(NamedTuple):
    """`solve` weighs band powers for a fit. Variances from the covariance need the `inflation`."""

    solve: Callable[[Reals], Reals]
    inflation: float
    is_optimal: bool


def weighting(
    covariance: Reals, fisher: Callable[[], Reals], realisations: int | None, parameters: int
) -> Weighting | None:
    """Weigh by the inverse covariance, or by Fisher's if that is singular or too poorly sampled."""
    n, size = realisations, len(covariance)
    solve = solver(covariance) if n is None or n >= REALISATIONS_PER_POINT * size else None
    if solve is None:
        # Any weights are unbiased. These lose some precision, and the error is still the true one.
        yardstick = fisher()
        solve = solver(yardstick + 1e-9 * np.diag(np.diag(yardstick)))
        return None if solve is None else Weighting(solve, 1.0, False)
    if n is None:
        return Weighting(solve, 1.0, True)
    # Weights and errors come from the same realisations (Dodelson & Schneider 2013).
    spare = n - 1 - size + parameters
    return Weighting(solve, (n - 1) * (n - 2) / (spare * (spare - 1)), True)
