"""Optimised windows that keep W1 = eth W0 and W2 = eth^2 W0 (after Grain et al. 2009).

Only W0 is free. It is sought as an envelope times a smooth field. The envelope is a taper, so
W0 and its gradient vanish at the edge, and the windows have next to no B component.
"""

import copy

import numpy as np

from xpure.arrays import Multipoles, RealMap, Spectra
from xpure.estimator.design import WindowSet
from xpure.sphere.grids.distance import border_pixels, distance_to
from xpure.windows.objective import ROWS_OF_SPIN, Objective
from xpure.windows.optimal import Solution, conjugate_gradients
from xpure.windows.tapers import PROFILES, derivative_factor, derivatives

SHORTEST_TAPER = 3.0  # pixels; a shorter one has no well-defined derivative
LADDER_STEP = 1.5
CURL_PENALTY = 300  # times the noise


class _Derivative:
    """The linear map from W0 to (W0, W1, W2), and the objective as a function of W0."""

    def __init__(self, objective: Objective) -> None:
        grid, lmax = objective.grid, objective.lmax
        weight = grid.sphere.mean_weight
        resolved = np.arange(lmax + 1) <= grid.sphere.band_limit
        # The factors that take W0's multipoles to those of W0, W1 and W2.
        lift = np.ones((3, lmax + 1))
        lift[1:] = [np.where(resolved, derivative_factor(spin, lmax), 0) for spin in (1, 2)]
        self.factors = {spin: lift[spin] * weight for spin in (1, 2)}
        noise = objective.noise_weights * grid.total / grid.sum(1 / objective.variance) / weight
        signal = np.maximum(np.einsum("kl,kjl,jl->l", lift, objective.gradient, lift), 0)
        # The inverse of the objective for each multipole of W0, on a full sky of even noise.
        self.softness = np.where(resolved, 1 / (signal + np.einsum("k,kl->l", noise, lift**2)), 0)
        # Derivatives that spill over the edge are cut off there, which shows as a B component.
        self.objective = copy.copy(objective)
        self.objective.curl = objective.curl + CURL_PENALTY * np.diag(noise[1:])[:, :, None]

    def filtered(self, multipoles: list[Multipoles], factor: Spectra) -> list[Multipoles]:
        """Return the first component of each block of multipoles, times a factor in l."""
        return [a[:1] * factor[b.start :] for a, b in zip(multipoles, self.objective.blocks)]

    def lift(self, w0: RealMap) -> RealMap:
        """Return the objective's vector, (5, pixels), for W0 and its derivatives."""
        scalar = list(self.objective.analyse(self.objective.share * w0, 0))
        spins = [
            self.objective.synthesise(self.filtered(scalar, factor), spin)
            for spin, factor in self.factors.items()
        ]
        return self.objective.share * np.vstack([w0, *spins])

    def apply(self, w0: RealMap) -> RealMap:
        """Multiply W0 by the objective's matrix for it: `lift`, then A, then the transpose."""
        image = self.objective.share * self.objective.apply(self.lift(w0))
        first, second = (
            self.filtered(list(self.objective.analyse(image[ROWS_OF_SPIN[spin]], spin)), factor)
            for spin, factor in self.factors.items()
        )
        spins = self.objective.synthesise([a + b for a, b in zip(first, second)], 0)[0]
        return image[0] + self.objective.share * spins

    def value(self, w0: RealMap) -> float:
        """Return the objective of W0 with its derivatives, x.A.x / (sum W0)^2."""
        x = self.lift(w0)
        return (
            self.objective.grid.sum(x * self.objective.apply(x))
            / self.objective.grid.sum(x[0]) ** 2
        )


def _envelope(objective: Objective, derivative: _Derivative) -> RealMap:
    """Return the taper whose length suits the band best, from a ladder of lengths.

    On the full sky it is 1.
    """
    grid = objective.grid
    if grid.is_full:
        return np.ones(grid.size)
    length = shortest = SHORTEST_TAPER * grid.sphere.resolution
    longest = min(np.sqrt(grid.total) * grid.sphere.resolution / 2, np.pi / 2)
    distance = distance_to(grid, border_pixels(grid), longest, objective.threads)
    best, best_value = np.ones_like(distance), np.inf
    while length <= max(shortest, longest):
        candidate = PROFILES["C1"](np.minimum(distance / length, 1))
        value = derivative.value(candidate)
        if value >= best_value:
            break
        best, best_value = candidate, value
        length *= LADDER_STEP
    return best


def harmonic_optimal(objective: Objective, *, tolerance: float, max_iterations: int) -> Solution:
    """Optimise W0, with W1 and W2 tied to it as its derivatives. W0 peaks at 1."""
    derivative = _Derivative(objective)
    envelope = _envelope(objective, derivative)

    def precondition(residual: RealMap) -> RealMap:
        scalar = list(objective.analyse(envelope * residual, 0))
        smoothed = derivative.filtered(scalar, derivative.softness)
        return envelope * objective.synthesise(smoothed, 0)[0]

    target = objective.share * np.ones(objective.grid.size)
    w0, history, converged = conjugate_gradients(
        objective.grid, derivative.apply, precondition, target, tolerance, max_iterations
    )
    w0 = w0 / objective.grid.team.max(w0)
    w1, w2 = derivatives(objective.grid, w0, objective.threads)
    return Solution(WindowSet(w0, w1, w2), history, converged)
