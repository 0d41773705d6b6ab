"""Windows that minimise a band's expected pseudo-BB at a fixed sum of W0."""

from collections.abc import Callable
from dataclasses import dataclass, field

import ducc0
import numpy as np

from xpure.arrays import RealMap, Reals
from xpure.estimator.design import WindowSet
from xpure.windows.objective import Objective

SETTLING_STEPS = 5


@dataclass(frozen=True, eq=False)
class Solution:
    """`history` holds the objective, x.A.x / (sum W0)^2, after each step of a solver."""

    windows: WindowSet
    history: Reals = field(default_factory=lambda: np.empty(0))
    converged: bool = True


def conjugate_gradients(
    apply: Callable[[RealMap], RealMap],
    precondition: Callable[[RealMap], RealMap],
    target: RealMap,
    tolerance: float,
    max_iterations: int,
) -> tuple[RealMap, Reals, bool]:
    """Solve A x = target until the objective, 1 / (target . x), settles.

    A tiny residual would take many times the steps and leave the errors as they are.
    """
    dot = ducc0.misc.vdot  # unlike BLAS, it rounds the same on any number of threads
    x, residual = np.zeros_like(target), target.copy()
    search = precondition(residual)
    alignment = dot(residual, search)
    gain, history = 0.0, []
    for _ in range(max_iterations):
        image = apply(search)
        curvature = dot(search, image)
        if not curvature > 0:
            break
        step = alignment / curvature
        x += step * search
        residual -= step * image
        gain += step * alignment
        history.append(1 / gain)
        earlier = history[-1 - SETTLING_STEPS] if len(history) > SETTLING_STEPS else np.inf
        preconditioned = precondition(residual)
        alignment, previous = dot(residual, preconditioned), alignment
        if earlier - history[-1] <= tolerance * history[-1] or alignment <= 1e-28 * previous:
            return x, np.array(history), True
        search = preconditioned + alignment / previous * search
    return x, np.array(history), False


def describe_history(history: Reals) -> str:
    shown = np.unique(np.geomspace(1, len(history), 8).round().astype(int))
    steps = ", ".join(f"{n}: {history[n - 1] / history[-1]:.4g}" for n in shown)
    return f"Objective over its last value, by step: {steps}."


def pixel_optimal(objective: Objective, *, tolerance: float, max_iterations: int) -> Solution:
    """W0, W1 and W2 all free in every observed pixel."""
    diagonal = objective.diagonal()
    target = np.zeros_like(diagonal)
    target[0] = 1
    x, history, converged = conjugate_gradients(
        objective.apply, lambda residual: residual / diagonal, target, tolerance, max_iterations
    )
    x /= objective.share
    x /= x[0].max()
    return Solution(WindowSet(x[0].copy(), x[1] + 1j * x[2], x[3] + 1j * x[4]), history, converged)
