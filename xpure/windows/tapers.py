"""Analytic windows, and the spin-1 and spin-2 derivatives of any scalar window."""

from collections.abc import Callable

import numpy as np

from xpure.arrays import Array
from xpure.sphere.distance import border_pixels, distance_to, in_small_groups, touching
from xpure.sphere.grid import Grid
from xpure.sphere.harmonics import analyse, m_blocks, synthesise, whole
from xpure.sphere.poles import correct_poles
from xpure.windows.masks import Mask

LARGEST_HOLE = np.radians(2)  # the radius up to which a gap in a mask file counts as a hole

# Functions of t = min(distance to the edge / length, 1).
PROFILES: dict[str, Callable[[Array], Array]] = {
    "C1": lambda t: (1 - np.cos(np.pi * t)) / 2,
    "C2": lambda t: t - np.sin(2 * np.pi * t) / (2 * np.pi),
    "spline": lambda t: t**3 * (10 - 15 * t + 6 * t**2),
}


def taper(
    mask: Mask, profile: str, length: float, hole_length: float | None = None, threads: int = 1
) -> Array:
    """The mask's weights, brought to 0 at unobserved pixel centres over `length` radians."""
    grid = mask.grid
    border = border_pixels(grid)
    edges = [(border, length)]
    if hole_length is not None:
        in_hole = np.isin(border, mask.holes)
        outline = border_pixels(Grid(grid.nside, np.union1d(grid.pixels, mask.holes)))
        small = in_small_groups(grid.nside, outline, LARGEST_HOLE + grid.resolution)
        holes = np.union1d(border[in_hole], outline[small])
        edges = [(outline[~small], length), (holes, hole_length)]
    window = np.ones(grid.size) if mask.weights is None else mask.weights.copy()
    for targets, reach in edges:
        distance = distance_to(grid, targets, reach, threads)
        near = distance < reach
        window[near] *= PROFILES[profile](distance[near] / reach)
    return window


def derivative_factor(spin: int, lmax: int) -> Array:
    """-sqrt((l + s)! / (l - s)!), which turns w_lm into the E multipoles of eth^s w."""
    ell = np.arange(lmax + 1.0)
    return -np.sqrt(np.abs(np.prod([ell + i for i in range(1 - spin, spin + 1)], axis=0)))


def derivatives(
    grid: Grid, w0: Array, threads: int = 1, lmax: int | None = None
) -> tuple[Array, Array]:
    """W1 = eth W0 and W2 = eth^2 W0 on the grid's pixels, and so 0 outside them."""
    lmax = lmax or grid.band_limit
    blocks = m_blocks(lmax)
    # Plain sums are not a perfect quadrature, and the derivatives would magnify the error that a
    # constant makes. On the full sky the constant can simply be left out.
    values = w0 - np.median(w0) if grid.size == grid.sphere_size else w0
    scalar = list(analyse(grid, whole(values), 0, lmax, blocks, threads=threads))
    correct_poles(grid, values, scalar, lmax, threads)
    result = []
    for spin in (1, 2):
        factor = derivative_factor(spin, lmax) * grid.pixel_area
        scaled = (a * factor[block.start :] for a, block in zip(scalar, blocks))
        real, imaginary = synthesise(grid, scaled, spin, lmax, blocks, threads=threads)
        window = np.empty(grid.size, complex)
        window.real, window.imag = real, imaginary
        result.append(window)
    return result[0], result[1]


def edge_height(grid: Grid, window: Array) -> float:
    """The typical value on the grid's edge over the peak: 1 if untapered, 0 without an edge."""
    if grid.size == grid.sphere_size:
        return 0.0
    on_edge = grid.locate(touching(grid.nside, border_pixels(grid)))
    return float(np.median(np.abs(window[on_edge[on_edge >= 0]])) / np.abs(window).max())
