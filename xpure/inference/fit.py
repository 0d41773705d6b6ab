"""Amplitudes on which the sky depends linearly, fitted to BB by generalised least squares."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from xpure.arrays import BandPowers, Indices, Reals
from xpure.inference.measurement import Measurement
from xpure.inference.weighting import Weighting, weighting

LARGEST_CONDITION = 1e12  # of the parameters' correlation matrix


@dataclass(frozen=True, eq=False)
class Fit:
    """Offsets from the fiducial values: `observed`, and `simulated` (realisation, parameter).

    `best` are the band powers of the best fit. Weights that are not optimal give no `chi2`, but
    realisations may give a `rough_pte`. `shares` (parameter, row, band) add up to 1, and say where
    a parameter's variance comes from.
    """

    covariance: Reals
    observed: Reals | None
    simulated: Reals | None
    best: BandPowers | None
    chi2: float | None
    rough_pte: float | None
    points: int
    is_optimal: bool
    shares: Reals


def degenerate(normal: Reals) -> Indices:
    """Return the parameters that a normal matrix leaves free, if any."""
    scale = np.sqrt(np.diag(normal))
    if not np.all(scale > 0):
        return np.flatnonzero(~(scale > 0))
    values, vectors = np.linalg.eigh(normal / np.outer(scale, scale))
    free = vectors[:, values * LARGEST_CONDITION < values[-1]]
    return np.flatnonzero(np.sum(free**2, axis=1) > 1e-6)


def _each_left_out(chosen: Weighting, slopes: Reals, residuals: Reals) -> Reals:
    """Fit each realisation under the covariance of the others: its own would flatter it."""
    count, deviations = len(residuals), residuals - residuals.mean(axis=0)
    weights, solved = chosen.solve(slopes), chosen.solve(deviations)
    gain = 1 / ((count - 1) ** 2 / count - np.sum(solved * deviations, axis=1))  # Sherman-Morrison
    seen = solved @ slopes.T
    normal = weights @ slopes.T + np.einsum("n,na,nb->nab", gain, seen, seen)
    right = residuals @ weights.T + (gain * np.sum(solved * residuals, axis=1))[:, None] * seen
    return np.linalg.solve(normal, right[..., None])[..., 0]


def _rough_pte(chosen: Weighting, left: Reals, left_in_realisations: Reals) -> float:
    """Estimate how often a realisation leaves larger weighted squares than the data do.

    The cube root of such a sum is nearly Gaussian (Wilson & Hilferty 1931), which reaches beyond
    the few realisations that there are.
    """
    rows = np.vstack([left, left_in_realisations])
    roots = np.cbrt(np.sum(chosen.solve(rows) * rows, axis=1))
    count = len(left_in_realisations)
    scatter = roots[1:].std(ddof=1) * np.sqrt(1 + 1 / count)
    return float(stdtr(count - 1, (roots[1:].mean() - roots[0]) / max(scatter, 1e-300)))


def fit_amplitudes(
    measurement: Measurement, rows: Indices, bands: Sequence[int], slopes: BandPowers
) -> Fit | None:
    """Fit these labels and bands. Return None if they do not settle the parameters.

    `slopes` (parameter, label, band) are the derivatives of the expected band powers.
    """
    assert measurement.expected is not None
    index = measurement.flat_index(rows, bands)
    block, expected = np.ix_(index, index), measurement.expected.ravel()[index]
    covariance = measurement.covariances[measurement.errors_from or "FISHER"][block]
    slopes, realisations = slopes.reshape(len(slopes), -1)[:, index], measurement.realisations
    chosen = weighting(
        covariance, lambda: measurement.covariances["FISHER"][block], realisations, len(slopes)
    )
    if chosen is None:
        return None
    weighted = chosen.solve(slopes)
    curvature = weighted @ slopes.T
    if len(degenerate(curvature)):
        return None
    weights = np.linalg.solve(curvature, weighted)
    observed = simulated = best = chi2 = rough_pte = None
    if measurement.is_observed[rows].all():
        residual = measurement.observed.ravel()[index] - expected
        observed = weights @ residual
        best, left = expected + observed @ slopes, residual - observed @ slopes
        chi2 = float(chosen.solve(left) @ left) if chosen.is_optimal else None
    if measurement.simulations is not None and len(measurement.simulations) > 1:
        residuals = (
            measurement.simulations.reshape(-1, measurement.observed.size)[:, index] - expected
        )
        is_circular = chosen.is_optimal and realisations is not None
        simulated = (
            _each_left_out(chosen, slopes, residuals) if is_circular else residuals @ weights.T
        )
        if observed is not None and not chosen.is_optimal:
            rough_pte = _rough_pte(chosen, left, residuals - simulated @ slopes)
    errors = chosen.inflation * weights @ covariance @ weights.T
    shares = weights @ covariance * weights
    shares = (shares / shares.sum(axis=1, keepdims=True)).reshape(len(slopes), len(rows), -1)
    return Fit(
        errors, observed, simulated, best, chi2, rough_pte, len(index), chosen.is_optimal, shares
    )
