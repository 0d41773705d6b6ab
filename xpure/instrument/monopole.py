"""Fitting the monopole and dipole of a temperature map over its mask."""

import numpy as np

from xpure.arrays import Flags, RealMap, Reals
from xpure.sphere.grid import Grid, pixel_chunks

NAMES = ("monopole", "dipole x", "dipole y", "dipole z")


def lowest_basis(grid: Grid, part: slice, dipole: bool) -> Reals:
    ones = np.ones((part.stop - part.start, 1))
    return np.hstack([ones, grid.vectors(part)]) if dipole else ones


def remove_lowest(
    grid: Grid,
    temperature: RealMap,
    *,
    dipole: bool,
    observed: Flags | None = None,
    fitted: Flags | None = None,
) -> Reals:
    """Subtract from the `observed` pixels, in place, the least-squares fit to the `fitted` ones.

    Both are all pixels by default. Returns the monopole and the x, y and z of the dipole.
    """
    size = 4 if dipole else 1
    normal, projection = np.zeros((size, size)), np.zeros(size)
    for part in pixel_chunks(grid.size):
        functions = lowest_basis(grid, part, dipole) * (1 if fitted is None else fitted[part, None])
        normal += np.einsum("pi,pj->ij", functions, functions)
        projection += np.einsum("pi,p->i", functions, temperature[part])
    fit = np.linalg.lstsq(normal, projection, rcond=1e-14)[0]
    for part in pixel_chunks(grid.size):
        model = np.einsum("pi,i->p", lowest_basis(grid, part, dipole), fit)
        temperature[part] -= model * (1 if observed is None else observed[part])
    return fit
