"""Windows that minimise a band's expected pseudo-BB at a fixed sum of W0.

This is the optimisation in pixels of Smith & Zaldarriaga (2007), section V, as Grain et al. (2012)
use it in section IV A.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from xpure.arrays import RealMap, Reals
from xpure.estimator.design import WindowSet
from xpure.sphere.grids.grid import Grid
from xpure.windows.objective import Objective

SETTLING_STEPS = 5


@dataclass(frozen=True, eq=False)
class Solution:
    """A window set, and how its solver fared.

    `history` holds the objective, x.A.x / (sum W0)^2, after each step.
    """

    windows: WindowSet
    history: Reals = field(default_factory=lambda: np.empty(0))
    converged: bool = True


def _has_settled(history: Sequence[float], tolerance: float) -> bool:
    """Return whether the objective fell by at most `tolerance` of itself in SETTLING_STEPS.

    After a good guess it may settle in fewer steps, at the same rate.
    """
    steps = min(len(history) - 1, SETTLING_STEPS)
    change = history[-1 - steps] - history[-1]
    return steps > 1 and change <= tolerance * history[-1] * steps / SETTLING_STEPS


def conjugate_gradients(
    grid: Grid,
    apply: Callable[[RealMap], RealMap],
    precondition: Callable[[RealMap], RealMap],
    target: RealMap,
    tolerance: float,
    max_iterations: int,
    guess: RealMap | None = None,
) -> tuple[RealMap, Reals, bool]:
    """Solve A x = target until the objective, 1 / (target . x), settles.

    `apply` multiplies by A. The result is x, the objective after each step, and whether it settled.
    A tiny residual would take many times the steps and leave the errors as they are.
    """

    def dot(a: RealMap, b: RealMap) -> float:
        return grid.sum(a * b)  # unlike BLAS, it rounds the same on any threads and ranks

    x, residual = np.zeros_like(target), target.copy()
    gain = 0.0  # target . x
    history = []
    if guess is not None:  # the first step goes to its best multiple
        image = apply(guess)
        step = dot(target, guess) / dot(guess, image)
        x, residual = step * guess, target - step * image
        gain = step * dot(target, guess)
        history.append(1 / gain)
    search = precondition(residual)
    alignment = dot(residual, search)
    for _ in range(max_iterations - len(history)):
        image = apply(search)
        curvature = dot(search, image)
        if not curvature > 0:
            break
        step = alignment / curvature
        x += step * search
        residual -= step * image
        gain += step * alignment
        history.append(1 / gain)
        preconditioned = precondition(residual)
        alignment, previous = dot(residual, preconditioned), alignment
        if _has_settled(history, tolerance) or alignment <= 1e-28 * previous:
            return x, np.array(history), True
        search = preconditioned + alignment / previous * search
    return x, np.array(history), False


def describe_history(history: Reals) -> str:
    """Return a sentence on how the objective fell, at up to eight of the solver's steps."""
    shown = np.unique(np.geomspace(1, len(history), 8).round().astype(int))
    steps = ", ".join(f"{n}: {history[n - 1] / history[-1]:.4g}" for n in shown)
    return f"Objective over its last value, by step: {steps}."


def _vector(windows: WindowSet, objective: Objective) -> RealMap:
    """Return a window set as a vector of the objective, (5, pixels), whose W0 sums to 1."""
    w0, w1, w2 = windows.terms.values()
    x = np.array([w0.real, w1.real, w1.imag, w2.real, w2.imag]) * objective.share
    return x / objective.grid.sum(x[0])


def pixel_optimal(
    objective: Objective, *, tolerance: float, max_iterations: int, guides: Sequence[WindowSet] = ()
) -> Solution:
    """Optimise the windows with W0, W1 and W2 all free in every observed pixel.

    The solver starts from the mean of the `guides`, if there are any. W0 peaks at 1.
    """
    guess = np.sum([_vector(guide, objective) for guide in guides], axis=0) if guides else None
    diagonal = objective.diagonal()
    target = np.zeros_like(diagonal)
    target[0] = 1
    x, history, converged = conjugate_gradients(
        objective.grid,
        objective.apply,
        lambda residual: residual / diagonal,
        target,
        tolerance,
        max_iterations,
        guess,
    )
    x /= objective.share
    x /= objective.grid.team.max(x[0])
    return Solution(WindowSet(x[0].copy(), x[1] + 1j * x[2], x[3] + 1j * x[4]), history, converged)
