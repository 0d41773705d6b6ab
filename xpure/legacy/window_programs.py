"""`scalar2spin` and `optimalmasks_PCG`, which make the spin windows of the pure estimators.

The paper describes both kinds of window in its section on sky apodization.
"""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from xpure import limits
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.estimator.design import WindowSet
from xpure.formats.tables.bins_file import read_edges
from xpure.formats.text import read_bytes
from xpure.instrument.beams import gaussian_beam
from xpure.journal import progress
from xpure.legacy.files import read_first_column, sphere_of, write_window_set
from xpure.legacy.parameters import Parameters
from xpure.legacy.translate import band_limit
from xpure.parallel.world import World
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import PixelCovariance
from xpure.windows.masks import Mask
from xpure.windows.optimal import describe_history
from xpure.windows.recipes import Optimised
from xpure.windows.tapers import derivatives

log = logging.getLogger(__name__)

LOOSEST_TOLERANCE, TIGHTEST_TOLERANCE = 1e-4, 1e-6


def _observed(parameters: Parameters) -> Grid:
    """Read the grid of the pixels where `maskBinary` is at least 0.5."""
    mask = np.nan_to_num(read_first_column(parameters, "maskBinary"))
    if not np.any(mask >= 0.5):
        raise InputError(
            f"`maskBinary` in {parameters.path} has no observed pixel. Check the file."
        )
    return Grid(sphere_of(parameters), np.flatnonzero(mask >= 0.5))


def scalar_to_spin(parameters: Parameters, threads: int) -> None:
    """Run `scalar2spin`: write a scalar window and its spin-1 and spin-2 derivatives.

    The window is `window_spin0` times `inverseNoise`. Its derivatives are cut to `maskBinary`.
    """
    lmax = band_limit(parameters)
    paths = [Path(parameters.file(f"output_spin{k}")) for k in range(3)]
    observed = _observed(parameters)
    window = read_first_column(parameters, "window_spin0")
    weight = read_first_column(parameters, "inverseNoise")
    missing = np.isnan(weight) & (np.nan_to_num(window) != 0)
    if missing.any():
        raise InputError(
            f"`inverseNoise` is missing in {missing.sum()} pixels of `window_spin0`. Set them to 0."
        )
    w0 = np.nan_to_num(window * weight)
    grid = Grid(observed.sphere, np.union1d(observed.pixels, np.flatnonzero(w0)))
    inside = grid.embed(observed.pixels, np.ones(observed.size))
    w1, w2 = derivatives(grid, w0[grid.pixels], threads, lmax)
    write_window_set(paths, grid, WindowSet(w0[grid.pixels], w1 * inside, w2 * inside))


@dataclass(frozen=True, eq=False)
class _Problem:
    """What `optimalmasks_PCG` solves. `recipe` lacks only the row of its band."""

    bands: Bands
    recipe: Optimised
    prefixes: list[str]  # of the files for spins 0, 1 and 2


def _read_problem(parameters: Parameters) -> _Problem:
    """Read the bands, the signal's EE and BB, the mask and the noise."""
    lmax = band_limit(parameters)
    count = parameters.count("nbin", limits.BANDS)
    edges = read_edges(Path(parameters.file("BinFile")), "`BinFile`")[: count + 1]
    if len(edges) <= count or np.any(np.diff([1, *edges, lmax + 2]) <= 0):
        raise InputError(
            f"`BinFile` must give `nbin` + 1 = {count + 1} increasing edges from 2 to `lmax` + 1 = "
            f"{lmax + 1}. Correct it."
        )
    length = max(parameters.integer("lmax"), lmax) + 1
    # Two spectra of 8-byte numbers, and a byte more to find a file that is too long.
    raw = read_bytes(Path(parameters.file("cell")), "`cell`", 16 * length + 1)
    spectra = np.frombuffer(raw, float).reshape(2, -1) if len(raw) == 16 * length else None
    if spectra is None or not np.all(spectra >= 0) or not np.isfinite(spectra).all():
        raise InputError(
            f"`cell` must hold exactly `lmax` + 1 = {length} native float64 values of EE, then as "
            "many of BB, none negative, with no header. Write it with numpy's tofile."
        )
    grid = _observed(parameters)
    variance = read_first_column(parameters, "noise")[grid.pixels] / grid.weights()
    if not np.all(variance > 0):
        raise InputError(
            "`noise` is 0, negative or missing inside `maskBinary`. Take those pixels out of the "
            "mask."
        )
    # The original bounds the residual; the objective's error is of second order in that.
    tolerance = np.clip(
        parameters.number("accuracy") * 1e-10, TIGHTEST_TOLERANCE, LOOSEST_TOLERANCE
    )
    recipe = Optimised(
        title="",
        mask=Mask(grid),
        row=np.empty(0),
        spectra=spectra[:, : lmax + 1] * gaussian_beam(parameters.number("fwhm"), lmax)[0] ** 2,
        noise=PixelCovariance({"QQ": variance, "UU": variance}),
        tolerance=float(tolerance),
        max_iterations=parameters.count("iteration_max", 2**31) + 1,
    )
    return _Problem(
        Bands(tuple(edges)), recipe, [parameters.file(f"output_spin{k}") for k in range(3)]
    )


def optimal_masks(parameters: Parameters, world: World, threads: int) -> None:
    """Run `optimalmasks_PCG`: write the variance-optimised windows of each band.

    The ranks share out the bands. Each set is scaled so that its spin-0 window has a mean square of
    1 over the mask.
    """
    problem = world.on_root(lambda: _read_problem(parameters))
    grid, bands = problem.recipe.mask.grid, problem.bands
    unsettled = []
    for band in progress(world.mine(range(len(bands))), "windows", len(bands), world.is_root):
        row = bands.rows([band])[0, : bands.edges[band + 1]]
        solution = replace(problem.recipe, row=row).make(grid, threads)
        if not solution.converged:
            unsettled.append((band + 1, describe_history(solution.history)))
        scale = np.sqrt(grid.size / np.sum(solution.windows.w0**2))
        paths = [Path(f"{prefix}_bin{band + 1}.fits") for prefix in problem.prefixes]
        write_window_set(
            paths, grid, WindowSet.of(scale * w for w in solution.windows.terms.values())
        )
    for number, history in sorted(entry for part in world.gather(unsettled) for entry in part):
        log.warning("bin %d did not converge: raise `iteration_max`. %s", number, history)
