"""Fitting the monopole and dipole of a temperature map over its mask."""

from itertools import chain

import numpy as np

from xpure.arrays import Flags, Pixels, RealMap, Reals
from xpure.sphere.distributed.gathering import whole_chunks
from xpure.sphere.grids.grid import Grid, pixel_chunks
from xpure.sphere.grids.pixelisation import Pixelisation

NAMES = ("monopole", "dipole x", "dipole y", "dipole z")


def lowest_basis(sphere: Pixelisation, pixels: Pixels, dipole: bool) -> Reals:
    """Return the monopole, and with `dipole` also x, y and z, on these pixels: (pixel, term)."""
    ones = np.ones((len(pixels), 1))
    return np.hstack([ones, sphere.vectors(pixels)]) if dipole else ones


def remove_lowest(
    grid: Grid,
    temperature: RealMap,
    *,
    dipole: bool,
    observed: Flags | None = None,
    fitted: Flags | None = None,
) -> Reals:
    """Fit the monopole, or the dipole too, and subtract it from the temperature in place.

    The least-squares fit is to the `fitted` pixels, and is taken from the `observed` ones. Both are
    all pixels by default. Return its amplitudes, in the order of NAMES.
    """
    used = np.ones(grid.size, bool) if fitted is None else fitted
    terms = []
    # The chunks of the whole grid round alike in any team.
    for _, (pixels, values, inside) in whole_chunks(grid, grid.pixels, temperature, used):
        functions = lowest_basis(grid.sphere, pixels, dipole) * inside[:, None]
        products = np.einsum("pi,pj->ij", functions, functions)
        terms.append((products, np.einsum("pi,p->i", functions, values)))
    normal, projection = map(sum, zip(*chain(*grid.team.collect(terms))))
    fit = np.linalg.lstsq(normal, projection, rcond=1e-14)[0]
    for part in pixel_chunks(grid.size):
        model = np.einsum("pi,i->p", lowest_basis(grid.sphere, grid.pixels[part], dipole), fit)
        temperature[part] -= model if observed is None else model * observed[part]
    return fit
