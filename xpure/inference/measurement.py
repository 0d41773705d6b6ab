"""Band powers of many spectra with all that is known of their errors, and sums of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Flags, Indices, Reals
from xpure.names import Label

REALISATIONS_PER_POINT = 4  # with fewer, inverting a sampled covariance loses more than it gains


@dataclass(frozen=True, eq=False)
class Measurement:
    """Arrays are (label, band), and covariances are over that, flattened.

    `observed` is 0 where `is_observed` is False. `errors_from` names the covariance that gives
    error bars. It is never the Fisher one, which is only a yardstick.
    """

    labels: tuple[Label, ...]
    observed: BandPowers
    is_observed: Flags
    expected: BandPowers | None
    simulations: BandPowers | None
    covariances: Mapping[str, Reals]
    errors_from: str | None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(label.name for label in self.labels))

    @property
    def covariance(self) -> Reals | None:
        return None if self.errors_from is None else self.covariances[self.errors_from]

    @property
    def realisations(self) -> int | None:
        """How many realisations the covariance was estimated from, if it was."""
        sampled = self.errors_from == "MONTE_CARLO" and self.simulations is not None
        return len(self.simulations) if sampled and self.simulations is not None else None

    def rows(self, name: str) -> dict[str, int]:
        return {label.spectrum: i for i, label in enumerate(self.labels) if label.name == name}

    def has_data(self, name: str) -> bool:
        return bool(self.is_observed[list(self.rows(name).values())].all())

    def sigma(self, source: str) -> BandPowers:
        variance = np.maximum(np.diag(self.covariances[source]), 0)
        return np.sqrt(variance).reshape(self.observed.shape)

    def flat_index(self, rows: Sequence[int] | Indices, bands: Indices) -> Indices:
        return np.add.outer(np.asarray(rows) * self.observed.shape[1], bands).ravel()

    def combined(self, labels: Sequence[Label], weights: Reals) -> "Measurement":
        """Sums of these spectra, band by band; `weights` is (new label, old label)."""

        def mixed(values: BandPowers | None) -> BandPowers | None:
            return None if values is None else weights @ values

        simulations = mixed(self.simulations)
        covariances = {
            k: mix_covariance(weights, c) for k, c in self.covariances.items() if k != "MONTE_CARLO"
        }
        if simulations is not None and "MONTE_CARLO" in self.covariances:
            # In a difference of deep splits, the sky's variance would cancel down to rounding.
            response = covariances.get("RESPONSE", 0)
            covariances["MONTE_CARLO"] = sample_covariance(simulations) + response
        return Measurement(
            labels=tuple(labels),
            observed=weights @ self.observed,
            is_observed=~(weights[:, ~self.is_observed] != 0).any(axis=1),
            expected=mixed(self.expected),
            simulations=simulations,
            covariances={kind: covariances[kind] for kind in self.covariances},  # in their order
            errors_from=self.errors_from,
        )


def sample_covariance(simulations: BandPowers) -> Reals:
    return np.atleast_2d(np.cov(simulations.reshape(len(simulations), -1).T))


def mix_covariance(weights: Reals, covariance: Reals) -> Reals:
    """The covariance of `weights @ band powers`."""
    bands = len(covariance) // weights.shape[1]
    for _ in range(2):
        mixed = weights @ covariance.reshape(weights.shape[1], -1)
        covariance = mixed.reshape(len(weights) * bands, -1).T
    return covariance


def solver(covariance: Reals) -> Callable[[Reals], Reals] | None:
    """v -> v covariance^-1, or None if some combination of the entries has no variance."""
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
    """By the inverse covariance, unless that is singular or from too few realisations."""
    n, size = realisations, len(covariance)
    solve = solver(covariance) if n is None or n >= REALISATIONS_PER_POINT * size else None
    if solve is not None:
        # Weights and errors come from the same realisations (Dodelson & Schneider 2013).
        spare = 0 if n is None else n - 1 - size + parameters
        inflation = 1.0 if n is None else (n - 1) * (n - 2) / (spare * (spare - 1))
        return Weighting(solve, inflation, True)
    # Any weights are unbiased. These lose some precision, and the error is still the true one.
    yardstick = fisher()
    solve = solver(yardstick + 1e-9 * np.diag(np.diag(yardstick)))
    return None if solve is None else Weighting(solve, 1.0, False)
