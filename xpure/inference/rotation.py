"""The angle alpha of Q + iU -> (Q + iU) exp(2 i alpha), fitted to TB and EB.

The residual between data and windowed, rotated theory is turned back by alpha before its TB and
EB are taken. That removes the sample variance of the E modes which the rotation moved into B, so
a covariance made at one angle holds at another, and the fit barely depends on the theory's TE
and EE.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xpure.arrays import BandPowers, Reals
from xpure.inference.measurement import Measurement
from xpure.inference.weighting import weighting
from xpure.names import ODD_PARITY, Label, field_indices
from xpure.sky.theory import rotation_matrix

# Spectra are trigonometric polynomials of degree 2 in 2 alpha, so five angles determine them.
NODE_ANGLES = np.arange(5) * np.pi / 5
NEWTON_STEPS = 30


def _interpolation(angle: Reals | float) -> tuple[Reals, Reals]:
    """Return the weights (..., 5) of the node angles for a value at `angle`, and its derivative."""
    x = 2 * (np.asarray(angle)[..., None] - NODE_ANGLES)
    return (1 + 2 * np.cos(x) + 2 * np.cos(2 * x)) / 5, -(4 * np.sin(x) + 8 * np.sin(2 * x)) / 5


def at_angle(models: BandPowers, angle: float) -> BandPowers:
    """Interpolate band powers (5, label, band) from the NODE_ANGLES to any angle, exactly."""
    return np.tensordot(_interpolation(angle)[0], models, 1)


def _mix_covariance(weights: Reals, covariance: Reals) -> Reals:
    """Return the covariance of `weights @ band powers`."""
    bands = len(covariance) // weights.shape[1]
    for _ in range(2):
        mixed = weights @ covariance.reshape(weights.shape[1], -1)
        covariance = mixed.reshape(len(weights) * bands, -1).T
    return covariance


def _turned_back(labels: Sequence[Label], wanted: Sequence[int], angle: float) -> Reals:
    """Return the matrix from all spectra to the wanted ones of the maps turned by -angle."""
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


def as_if_at_fiducial(
    measurement: Measurement, models: BandPowers, angle: float, fiducial: float
) -> Measurement:
    """Return the data and the theory at `angle`, turned to where the covariances were made."""
    labels = measurement.labels
    back = _turned_back(labels, range(len(labels)), angle - fiducial)
    return replace(
        measurement, observed=back @ measurement.observed, expected=back @ at_angle(models, angle)
    )


@dataclass(frozen=True, eq=False)
class AngleEstimator:
    """Solves sum_k weight_k(alpha) projections[k] . (data - model(alpha)) = 0."""

    projections: Reals
    model_products: Reals
    scatter: float
    start: float

    @property
    def gradient(self) -> BandPowers:
        """Return how the angle depends on the band powers (label, band), up to a factor."""
        return at_angle(self.projections, self.start)

    def fit(self, band_powers: BandPowers) -> tuple[Reals, Reals]:
        """Return angles and errors in radians for (..., label, band), or NaN without a root."""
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
    bands: Sequence[int],
    models: BandPowers,
    fiducial: float,
) -> AngleEstimator | None:
    """Build the estimator for these pairs and bands, or None if they hold nothing on the angle.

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
        return _mix_covariance(back, covariance)[np.ix_(index, index)]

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
