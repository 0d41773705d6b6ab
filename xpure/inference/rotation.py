"""The angle alpha of Q + iU -> (Q + iU) exp(2 i alpha), fitted to TB and EB.

The residual between data and windowed, rotated theory is turned back by alpha before its TB and
EB are taken. That removes the sample variance of the E modes which the rotation moved into B, so
a covariance made at one angle holds at another, and the fit barely depends on the theory's TE
and EE.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xpure.arrays import BandPowers, Indices, Reals
from xpure.inference.measurement import Measurement, mix_covariance, weighting
from xpure.names import ODD_PARITY, Label, field_indices
from xpure.sky.theory import rotation_matrix

# Spectra are trigonometric polynomials of degree 2 in 2 alpha, so five angles determine them.
NODE_ANGLES = np.arange(5) * np.pi / 5
NEWTON_STEPS = 30


def _interpolation(angle: Reals | float) -> tuple[Reals, Reals]:
    """Weights (..., 5) of the node angles for a value at `angle`, and for its derivative."""
    x = 2 * (np.asarray(angle)[..., None] - NODE_ANGLES)
    return (1 + 2 * np.cos(x) + 2 * np.cos(2 * x)) / 5, -(4 * np.sin(x) + 8 * np.sin(2 * x)) / 5


def _turned_back(labels: Sequence[Label], wanted: Sequence[int], angle: float) -> Reals:
    """The matrix from all spectra to the wanted ones of the maps turned by -angle."""
    turn, position = rotation_matrix(-angle), {label: i for i, label in enumerate(labels)}
    matrix = np.zeros((len(wanted), len(labels)))
    for row, index in zip(matrix, wanted):
        name, spectrum = labels[index]
        a, b = field_indices(spectrum)
        for source in (x + y for x in "TEB" for y in "TEB"):
            x, y = field_indices(source)
            column = position.get(Label(name, source), position.get(Label(name, source[::-1])))
            if column is not None:
                row[column] += turn[a, x] * turn[b, y]
    return matrix


@dataclass(frozen=True, eq=False)
class AngleEstimator:
    """Solves sum_k weight_k(alpha) projections[k] . (data - model(alpha)) = 0."""

    projections: Reals
    model_products: Reals
    scatter: float
    start: float

    def fit(self, band_powers: BandPowers) -> tuple[Reals, Reals]:
        """Angles and errors, in radians, for (..., label, band). NaN where there is no root."""
        data = np.tensordot(band_powers, self.projections, axes=((-2, -1), (1, 2)))
        angle = np.full(data.shape[:-1], self.start)
        for _ in range(NEWTON_STEPS):
            weight, rate = _interpolation(angle)
            residual = data - weight @ self.model_products.T
            slope = (rate * residual - weight * (rate @ self.model_products.T)).sum(axis=-1)
            step = -(weight * residual).sum(axis=-1) / slope
            angle = angle + np.clip(step, -0.1, 0.1)
        found = (np.abs(step) < 1e-9) & (slope < 0)
        return np.where(found, angle, np.nan), np.where(found, self.scatter / np.abs(slope), np.nan)


def angle_estimator(
    measurement: Measurement,
    names: Sequence[str],
    bands: Indices,
    models: BandPowers,
    fiducial: float,
) -> AngleEstimator | None:
    """For these pairs and bands; None if they hold nothing on the angle.

    `models` (5, label, band) are the expected band powers at NODE_ANGLES, and `fiducial` is the
    angle at which the measurement's covariances were made.
    """
    labels = measurement.labels
    wanted = [i for i, (name, s) in enumerate(labels) if name in names and s in ODD_PARITY]
    if not wanted or measurement.covariance is None:
        return None
    index = measurement.flat_index(np.arange(len(wanted)), bands)
    back = _turned_back(labels, wanted, fiducial)
    template = (back @ np.tensordot(_interpolation(fiducial)[1], models, 1)).ravel()[index]

    def turned(covariance: Reals) -> Reals:
        return mix_covariance(back, covariance)[np.ix_(index, index)]

    covariance = turned(measurement.covariance)
    chosen = weighting(
        covariance, lambda: turned(measurement.covariances["FISHER"]), measurement.realisations, 1
    )
    if chosen is None or not template.any():
        return None
    weights = chosen.solve(template)
    by_band = np.zeros((len(wanted), measurement.observed.shape[1]))
    by_band.ravel()[index] = weights
    projections = np.array([_turned_back(labels, wanted, a).T @ by_band for a in NODE_ANGLES])
    return AngleEstimator(
        projections=projections,
        model_products=np.tensordot(projections, models, axes=((1, 2), (1, 2))),
        scatter=float(np.sqrt(chosen.inflation * weights @ covariance @ weights)),
        start=fiducial,
    )


@dataclass(frozen=True)
class AngleFit:
    """In degrees: (angle, error) of the observed maps, and (mean, scatter) of the realisations."""

    scope: str
    observed: tuple[float, float] | None
    simulated: tuple[float, float] | None


def fit_angle(scope: str, estimator: AngleEstimator, measurement: Measurement) -> AngleFit:
    observed = simulated = None
    if measurement.is_observed[estimator.projections.any(axis=(0, 2))].all():
        angle, error = np.degrees(estimator.fit(measurement.observed))
        observed = (float(angle), float(error)) if np.isfinite(angle) else None
    if measurement.simulations is not None:
        angles = np.degrees(estimator.fit(measurement.simulations)[0])
        if len(angles) > 1 and np.isfinite(angles).all():
            simulated = float(angles.mean()), float(angles.std(ddof=1))
    return AngleFit(scope, observed, simulated)
