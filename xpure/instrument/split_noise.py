"""A noise model from the differences of splits: a pattern on the sky, a spectrum and a level.

The sky cancels in the differences, so this is auto minus cross-spectra without its scatter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Map, RealMap, Reals, Spectra
from xpure.estimator.bands import Bands
from xpure.estimator.coupling import CouplingPlan, Kernel
from xpure.estimator.design import BandWindows, WindowSet
from xpure.instrument.beams import gaussian_beam
from xpure.sphere.grids.distance import ARCMIN
from xpure.sphere.grids.grid import Grid
from xpure.sphere.transforms.harmonics import (
    ALL_THREADS,
    analyse,
    cross_power,
    m_blocks,
    synthesise,
    whole,
)
from xpure.windows.masks import Mask
from xpure.windows.tapers import taper

# Weights that followed the noise of single pixels would bias the cross-spectra of those splits.
MOST_CELLS, LEAST_CELL = 300, 100  # the latter in pixels
NODE_STEP, BAND_STEP = 1.4, 1.12  # in l
STIFFNESS = 4  # one over the bend in log N_l that is expected at a node


@dataclass(frozen=True, eq=False)
class SplitSpectrum:
    """The fitted noise C_l of T or P, at a pattern of 1: split i has `levels[i] * smooth`.

    `measured` is the average over splits, in `bands`, with its `errors`.
    """

    smooth: Spectra
    levels: Reals
    bands: Bands
    measured: BandPowers
    errors: BandPowers


class NoiseTrial(NamedTuple):
    """The same draws of a noise model `before` and `after` a filter."""

    before: list[Map]
    after: list[Map]


def _smoothed(grid: Grid, values: RealMap, fwhm: float) -> RealMap:
    """Smooth a map with a Gaussian, whose `fwhm` is in radians."""
    lmax = min(int(12 / fwhm), grid.sphere.band_limit)
    blocks = m_blocks(lmax)
    beam = gaussian_beam(fwhm / ARCMIN, lmax)[0]
    stream = analyse(grid, whole(values), 0, lmax, blocks, threads=ALL_THREADS)
    filtered = (a * beam[block.start :] for a, block in zip(stream, blocks))
    return synthesise(grid, filtered, 0, lmax, blocks, threads=ALL_THREADS)[0]


def variance_pattern(grid: Grid, inside: Mask, splits: Sequence[Map]) -> RealMap:
    """Estimate the variance of every pixel, up to a factor, from what the splits hold `inside`.

    Steps between neighbours leave out the large scales. Logarithms keep a noisy rim from spreading.
    """
    mean = np.mean(splits, axis=0)
    seen = grid.embed(inside.grid.pixels, np.ones(inside.grid.size))
    squares = np.append(sum(np.abs(np.diff(split - mean)) ** 2 for split in splits), 0)
    used = (seen * np.append(seen[1:] * (np.diff(grid.pixels) == 1), 0) * squares) > 0
    if not used.any():
        return np.ones(grid.size)
    logarithm = np.log(squares * grid.shares(), where=used, out=np.zeros(grid.size))
    logarithm[used] -= logarithm[used].mean()
    cell = max(inside.grid.size / MOST_CELLS, LEAST_CELL)
    fwhm = grid.sphere.resolution * np.sqrt(cell / 2.27)  # a Gaussian's area, over its FWHM squared
    total, weight = (_smoothed(grid, values, fwhm) for values in (logarithm, used.astype(float)))
    near = weight > 0.01 * weight.max()
    pattern = np.divide(total, weight, where=near, out=np.zeros(grid.size))
    return np.exp(np.where(near, pattern, pattern[near].max())) / grid.shares()


def _split_power(
    grid: Grid, window: RealMap, splits: Sequence[Map], beams: Spectra, lmax: int
) -> Spectra:
    """Estimate the pseudo-spectrum of each split's noise: (split, l). For P, average E and B."""
    count, blocks = len(splits), m_blocks(lmax)
    spin = 2 if np.iscomplexobj(splits[0]) else 0
    # The sky cancels under one beam. Under unlike ones, it nearly does once they are divided out.
    relative = np.divide(beams, beams.mean(axis=0), where=beams > 1e-8, out=np.ones(beams.shape))
    sky = np.mean(splits, axis=0) if np.all(beams == beams[0]) else 0
    streams = [
        analyse(grid, whole(window * (split - sky)), spin, lmax, blocks, threads=ALL_THREADS)
        for split in splits
    ]
    power = np.zeros((count, lmax + 1))
    for block, *multipoles in zip(blocks, *streams):
        values = np.array(multipoles) / relative[:, None, None, block.start : lmax + 1]
        for field in (values - values.mean(axis=0)).swapaxes(0, 1):
            squares = np.einsum("iil->il", cross_power(list(field), block.start == 0))
            power[:, block.start :] += squares / values.shape[1]
    # A deviation from the mean has (1 - 2/n) N_i + sum N / n^2. Two splits cannot be told apart.
    total = power.sum(axis=0) * count / (count - 1)
    noise = (power - total / count**2) / (1 - 2 / count) if count > 2 else np.array([total / 2] * 2)
    return noise * relative[:, : lmax + 1] ** 2 / (2 * np.arange(lmax + 1) + 1)


def _geometric(lmax: int, step: float) -> Reals:
    """Return multipoles from 2 to lmax, in equal ratios of at most `step`."""
    return np.geomspace(2, lmax, int(np.log(lmax / 2) / np.log(step)) + 2)


def split_spectrum(
    grid: Grid,
    inside: Mask,
    pattern: RealMap,
    splits: Sequence[Map],
    beams: Spectra,
    lmax: int,
    trial: NoiseTrial | None = None,
) -> SplitSpectrum | None:
    """Fit a noise spectrum to T or P of the splits, with their `beams` (split, l).

    log N_l is a stiff curve in log l, flat above `lmax`, and is fitted through the coupling. With
    a `trial`, it is the spectrum before the filter. The result is None if the splits do not differ.
    """
    from scipy.optimize import least_squares  # slow to import, and few runs need it

    length = grid.sphere.resolution * max(np.sqrt(inside.grid.size) / 20, 3)
    window = grid.embed(inside.grid.pixels, taper(inside, "C2", length))
    bands = Bands(tuple(np.unique(_geometric(lmax + 1, BAND_STEP).round().astype(int))), "Cl")
    weights = window / np.sqrt(pattern)
    by_split = bands.average(_split_power(grid, weights, splits, beams, lmax))
    power = by_split.mean(axis=0)
    if not np.all(power > 1e-24 * np.mean(np.abs(splits[0]) ** 2 / pattern)):
        return None
    passed = np.ones(len(bands))  # the share of the noise's power that the filter leaves
    if trial is not None:
        no_beams = np.ones((len(trial.before), lmax + 1))
        before, after = (
            bands.average(_split_power(grid, weights, maps, no_beams, lmax)).mean(axis=0)
            for maps in trial
        )
        passed = np.maximum(after / before, 1e-12)

    lmax_signal = beams.shape[1] - 1
    windows = BandWindows((WindowSet(window),) * len(bands))
    kind, fields = ("plus", 2) if np.iscomplexobj(splits[0]) else ("TT", 1)
    kernel = Kernel(kind, windows, windows)
    coupling = CouplingPlan(grid, bands, lmax_signal, [kernel]).alone(ALL_THREADS)[kernel].real
    w2, w4 = grid.sky_fraction(window**2), grid.sky_fraction(window**4)
    modes = np.diff(np.square(bands.edges)) * fields * (len(splits) - 1) * w2**2 / w4
    modes *= np.minimum(passed, 1)

    nodes = np.log(_geometric(lmax, NODE_STEP))
    ell = np.arange(lmax_signal + 1)

    def curve(values: Reals) -> Spectra:
        """Return N_l from its logarithms at the nodes."""
        return np.pad(np.exp(np.interp(np.log(ell[2:]), nodes, values)), (2, 0))

    def model(values: Reals) -> BandPowers:
        """Return the binned pseudo-spectrum of that N_l."""
        top = np.exp(values[-1])  # white noise goes on beyond any l
        return passed * (coupling @ (curve(values) - np.where(ell > 1, top, 0)) + w2 * top)

    def misfit(values: Reals) -> Reals:
        """Return the residuals: each band's, under a chi-square likelihood, and then the bends."""
        ratio = power / np.maximum(model(values), 1e-300)
        deviance = np.sqrt(modes * np.maximum(ratio - 1 - np.log(ratio), 0)) * np.sign(ratio - 1)
        return np.append(deviance, STIFFNESS * np.diff(values, 2))

    start = np.interp(nodes, np.log(bands.centres), np.log(power / (w2 * passed)))
    best = least_squares(misfit, start, bounds=(start.min() - 20, start.max() + 20)).x
    levels = np.maximum(by_split / model(best) @ modes / (power / model(best) @ modes), 0.01)
    binned = bands.average(curve(best))
    return SplitSpectrum(
        curve(best), levels, bands, binned * power / model(best), binned * np.sqrt(2 / modes)
    )
