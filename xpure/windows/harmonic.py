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
        grid, lmax, weight = objective.grid, objective.lmax, objective.grid.sphere.mean_weight
        resolved = np.arange(lmax + 1) <= grid.sphere.band_limit
        lift = np.array([derivative_factor(s, lmax) * resolved for s in (1, 2)])
        self.factors = dict(zip((1, 2), lift * weight))
        noise = (
            np.array(objective.noise_weights)
            * grid.total
            / grid.sum(1 / objective.variance)
            / weight
        )
        lift = np.vstack([np.ones(lmax + 1), lift])
        signal = np.maximum(np.einsum("kl,kjl,jl->l", lift, objective.gradient, lift), 0)
        # The inverse of the objective for each multipole of W0, on a full sky of even noise.
        self.softness = resolved / (signal + np.einsum("k,kl->l", noise, lift**2))
        # Derivatives that spill over the edge are cut off there, which shows as a B component.
        self.objective = copy.copy(objective)
        self.objective.curl = objective.curl + CURL_PENALTY * np.diag(noise[1:])[:, :, None]

    def filtered(self, multipoles: list[Multipoles], factor: Spectra) -> list[Multipoles]:
        return [a[:1] * factor[b.start :] for a, b in zip(multipoles, self.objective.blocks)]

    def lift(self, w0: RealMap) -> RealMap:
        scalar = list(self.objective.analyse(self.objective.share * w0, 0))
        spins = [
            self.objective.synthesise(self.filtered(scalar, f), s) for s, f in self.factors.items()
        ]
        return self.objective.share * np.vstack([w0, *spins])

    def apply(self, w0: RealMap) -> RealMap:
        share = self.objective.share
        image = share * self.objective.apply(self.lift(w0))
        first, second = (
            self.filtered(list(self.objective.analyse(image[ROWS_OF_SPIN[s]], s)), f)
            for s, f in self.factors.items()
        )
        spins = self.objective.synthesise([a + b for a, b in zip(first, second)], 0)[0]
        return image[0] + share * spins

    def value(self, w0: RealMap) -> float:
        x, grid = self.lift(w0), self.objective.grid
        return grid.sum(x * self.objective.apply(x)) / grid.sum(x[0]) ** 2


def _envelope(objective: Objective, derivative: _Derivative) -> RealMap:
    """The taper whose length suits the band best, from a ladder of lengths."""
    grid = objective.grid
    longest = min(np.sqrt(grid.total) * grid.sphere.resolution / 2, np.pi / 2)
    distance = distance_to(grid, border_pixels(grid), longest, objective.threads)
    length, best_value = SHORTEST_TAPER * grid.sphere.resolution, np.inf
    best: RealMap = np.ones(grid.size)
    while not grid.is_full:
        candidate = PROFILES["C1"](np.minimum(distance / length, 1))
        value = derivative.value(candidate)
        if value >= best_value:
            break
        best, best_value = candidate, value
        length *= LADDER_STEP
        if length > longest:
            break
    return best


def harmonic_optimal(objective: Objective, *, tolerance: float, max_iterations: int) -> Solution:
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
    windows = WindowSet(w0, *derivatives(objective.grid, w0, objective.threads))
    return Solution(windows, history, converged)
