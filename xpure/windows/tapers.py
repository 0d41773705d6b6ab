"""Analytic windows, and the spin-1 and spin-2 derivatives of any scalar window.

Pure multipoles need a window W0 that vanishes at the edge together with its gradient, and its
derivatives W1 and W2 (Grain et al. 2012, sections III A 3 and IV A).
"""

from collections.abc import Callable

import numpy as np

from xpure.arrays import ComplexMap, RealMap, Reals, Spectra
from xpure.sphere.distributed.sums import median
from xpure.sphere.grids.distance import border_pixels, distance_to, in_small_clumps, touching
from xpure.sphere.grids.grid import Grid, positions
from xpure.sphere.stokes import complex_map
from xpure.sphere.transforms.harmonics import analyse, blocks_of, fourier_bytes, synthesise, whole
from xpure.sphere.transforms.m_decimation import decimation_for, orders_for
from xpure.sphere.transforms.poles import correct_poles
from xpure.windows.masks import Mask

LARGEST_HOLE = np.radians(2)  # the radius up to which a gap in a mask file counts as a hole

# Functions of t = min(distance to the edge / length, 1).
PROFILES: dict[str, Callable[[Reals], Reals]] = {
    "C1": lambda t: (1 - np.cos(np.pi * t)) / 2,
    "C2": lambda t: t - np.sin(2 * np.pi * t) / (2 * np.pi),
    "spline": lambda t: t**3 * (10 - 15 * t + 6 * t**2),
}


def taper(
    mask: Mask, profile: str, length: float, hole_length: float | None = None, threads: int = 1
) -> RealMap:
    """Return the mask's weights, brought to 0 at unobserved pixel centres over `length` radians.

    `profile` names one of PROFILES. Holes are tapered over `hole_length`, if that is given: both
    those that the mask lists, and its other gaps up to LARGEST_HOLE in radius.
    """
    grid = mask.grid
    border = border_pixels(grid)
    edges = [(border, length)]
    if hole_length is not None:
        in_holes = grid.team.joined(border[np.isin(border, mask.holes)])
        outline = border_pixels(grid.with_pixels(np.union1d(grid.pixels, mask.holes)))
        small = in_small_clumps(grid.sphere, outline, LARGEST_HOLE + grid.sphere.resolution)
        edges = [(outline[~small], length), (np.union1d(in_holes, outline[small]), hole_length)]
    window = mask.values()
    for targets, reach in edges:
        distance = distance_to(grid, targets, reach, threads)
        near = distance < reach
        window[near] *= PROFILES[profile](distance[near] / reach)
    return window


def derivative_factor(spin: int, lmax: int) -> Spectra:
    """Return -sqrt((l + s)! / (l - s)!), which turns w_lm into the E multipoles of eth^s w.

    This is -N_ls of Grain et al. (2012), eqs. 1 and 2.
    """
    ell = np.arange(lmax + 1.0)
    return -np.sqrt(np.abs(np.prod([ell + i for i in range(1 - spin, spin + 1)], axis=0)))


def derivatives(
    grid: Grid, w0: RealMap, threads: int = 1, lmax: int | None = None
) -> tuple[ComplexMap, ComplexMap]:
    """Compute W1 = eth W0 and W2 = eth^2 W0 on the grid's pixels. They count as 0 outside it.

    They come from the multipoles of W0 up to lmax, which by default is the band limit of the
    pixels.
    """
    lmax = lmax or grid.sphere.band_limit
    factors = {spin: derivative_factor(spin, lmax) for spin in (1, 2)}
    if decimation := decimation_for(grid, lmax):
        factors = {spin: decimation.factor(plain, spin) for spin, plain in factors.items()}
    lmax, stride = orders_for(decimation, lmax)
    blocks = blocks_of(grid, lmax, stride)
    # Plain sums are not a perfect quadrature, and the derivatives would magnify the error that a
    # constant makes. On the full sky the constant can simply be left out.
    values = w0 - median(grid.team, w0) if grid.is_full else w0
    scalar = list(analyse(grid, whole(values), 0, lmax, blocks, threads=threads))
    correct_poles(grid, values, scalar, lmax, threads)
    result = []
    for spin, factor in factors.items():
        scaled = (a * factor[block.start :] for a, block in zip(scalar, blocks))
        result.append(complex_map(*synthesise(grid, scaled, spin, lmax, blocks, threads=threads)))
    return result[0], result[1]


def derivative_bytes(grid: Grid) -> float:
    """Estimate the memory that `derivatives` needs, over the whole team."""
    lmax, stride = orders_for(decimation_for(grid, grid.sphere.band_limit), grid.sphere.band_limit)
    return (8 * lmax**2 + fourier_bytes(grid, 2, lmax)) / stride + 16 * grid.total


def edge_height(grid: Grid, window: RealMap) -> float:
    """Return a window's median on the grid's edge over its peak.

    That is 1 for a window without a taper, and 0 for a grid without an edge.
    """
    if grid.is_full:
        return 0.0
    on_edge = positions(grid.pixels, touching(grid.sphere, border_pixels(grid)))
    return median(grid.team, np.abs(window[on_edge[on_edge >= 0]])) / grid.team.max(np.abs(window))
