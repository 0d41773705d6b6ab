"""Checks of a map against what the config says of it. They warn, and change nothing."""

import logging

import numpy as np
from scipy.special import chdtri, j0

from xpure.arrays import Indices, Map, Spectra
from xpure.instrument.channel import Channel
from xpure.instrument.monopole import remove_lowest
from xpure.records.survey import Support
from xpure.sky.model import Sky
from xpure.sphere.distributed.team import Team
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import PixelCovariance, Stokes

log = logging.getLogger(__name__)

SAMPLE = 100_000  # the most pixels that a check looks at
FEWEST_PIXELS = 50
DOMINANT = 3  # the rms of a monopole and dipole over that of the rest
RUN = 6  # this many equal pixels in a row are no accident, even in a map of whole numbers
LARGE_SHARE = 0.005  # of the mask, from which empty pixels are worth a warning
# The variance between neighbours over the model's. Beams and foregrounds move it by less.
LEAST_VARIANCE, MOST_VARIANCE = 0.25, 16
NAMES = {"T": "T", "P": "Q and U"}


def _check_lowest(
    key: str, grid: Grid, temperature: Map, sample: Indices, power: Spectra | None
) -> None:
    """Warn of a monopole or a dipole that dominates T.

    Across a small patch the sky itself, whose C_l is `power`, looks like a dipole, so that much
    passes.
    """
    sky = 0 if power is None else np.sqrt(power @ (2 * np.arange(len(power)) + 1) / (4 * np.pi))
    sampled = Grid(grid.sphere, grid.team.joined(grid.pixels[sample]))
    values = grid.team.joined(temperature[sample].real)
    rest = values.copy()
    fit = remove_lowest(sampled, rest, dipole=True)
    lowest = np.sqrt(np.mean((values - rest) ** 2))
    if lowest > DOMINANT * max(rest.std(), sky):
        kind = "dipole" if np.std(sampled.vectors() @ fit[1:]) > rest.std() else "monopole"
        log.warning(
            "T of `%s` is dominated by a %s of %.3g uK rms, beside %.3g uK for all else, which "
            "leaks into every band. Set `%s.remove: %s`.",
            key, kind, lowest, rest.std(), key, kind,
        )  # fmt: skip


def _is_blank(key: str, part: str, grid: Grid, values: Map, sample: Indices) -> bool:
    """Return whether a map is constant over a large share of the mask, and warn if so."""
    following = np.minimum(sample[:, None] + np.arange(RUN), len(values) - 1)
    areas = np.broadcast_to(grid.shares(), grid.size)[sample]  # a ring on a pole is one point
    is_flat = (values[following] == values[sample, None]).all(axis=1)
    share = np.average(grid.team.joined(is_flat), weights=grid.team.joined(areas))
    if share > LARGE_SHARE:
        log.warning(
            "`%s` is exactly 0, or constant, in %s over %.1f%% of the mask, which biases its "
            "spectra low. %s.",
            key, NAMES[part], 100 * share,
            f"Check the file, or set `{key}.fields`" if share >= 0.99
            else "Take unobserved pixels out of `mask`, as `mask.footprint` does from hits",
        )  # fmt: skip
    return share > LARGE_SHARE


def _check_variance(key: str, part: str, noise: PixelCovariance, sample: Indices) -> None:
    """Warn of a noise variance that is 0 over a large share of the mask, but not all of it."""
    silent = noise.team.joined(np.broadcast_to(noise.part(sample).variance(part) == 0, len(sample)))
    if LARGE_SHARE < silent.mean() < 1:
        log.warning(
            "`%s.noise` has no variance in %s over %.1f%% of the mask, as where nothing was "
            "observed. Set `%s.bad_pixels: mask`, or `mask.footprint`, to leave those pixels out.",
            key, NAMES[part], 100 * silent.mean(), key,
        )  # fmt: skip


def _sky_between(power: Spectra, angles: Spectra) -> Spectra:
    """Return the variance of a field's difference between points these `angles` apart.

    `power` is the field's C_l, and the angles are small, in radians.
    """
    ell = np.arange(len(power))
    nodes = np.linspace(0, angles.max(), 16)
    at_nodes = (1 - j0(np.outer(nodes, ell + 0.5))) @ (power * (2 * ell + 1) / (2 * np.pi))
    return np.interp(angles, nodes, at_nodes)


def _check_level(
    key: str,
    part: str,
    grid: Grid,
    values: Map,
    pairs: Indices,
    channel: Channel,
    power: Spectra | None,
) -> None:
    """Warn if each of the pixels `pairs` and the next differ far less or more than they should.

    Neighbours differ by their noise, and by little of the sky, whose C_l is `power`. Medians ignore
    bright spots.
    """
    assert channel.noise is not None
    angles = np.linalg.norm(grid.vectors(pairs) - grid.vectors(pairs + 1), axis=1)
    near = angles < 2.5 * grid.sphere.resolution
    pairs, angles = pairs[near], angles[near]
    model = sum(channel.noise.covariance.part(pairs + step).variance(part) for step in (0, 1))
    fields = [0] if part == "T" else [1, 2]
    # Over the median of chi-squared, so that the median of these is a variance.
    squares = np.abs(values[pairs] - values[pairs + 1]) ** 2 / chdtri(len(fields), 0.5)
    areas = np.broadcast_to(grid.weights(), grid.size)[pairs]
    angles, model, squares, areas = grid.team.joined(
        np.array(np.broadcast_arrays(angles, model, squares, areas))
    )
    if len(angles) < FEWEST_PIXELS or not np.all(model > 0):
        return
    if (ratio := np.median(squares / model)) < LEAST_VARIANCE:
        log.warning(
            "`%s.noise` is too high for this map: neighbouring pixels of %s differ by %.2g times "
            "what that noise alone would give. Check `%s.noise` and `%s.unit`. If the map is "
            "smoothed, its noise is not white: use splits or `noise.simulations`.",
            key, NAMES[part], np.sqrt(ratio), key, key,
        )  # fmt: skip
    elif power is not None:
        if (excess := channel.noise.excess) is not None:  # the red noise, over the white level
            model = model + model * areas / 2 * _sky_between(excess[fields].mean(axis=0), angles)
        ratio = np.median(squares / (model + _sky_between(power[fields].mean(axis=0), angles)))
        if ratio > MOST_VARIANCE:
            log.warning(
                "neighbouring pixels of %s in `%s` differ by %.2g times what its noise and the "
                "theory give, so its errors will be too small. Check `%s.noise` and `%s.unit`, "
                "and that `lmax_signal` covers the sky in the map.",
                NAMES[part], key, np.sqrt(ratio), key, key,
            )  # fmt: skip


def _samples(team: Team, inside: Support) -> dict[str, Indices]:
    """Pick for T and P some pixels whose next one is also inside, if there are enough."""
    samples: dict[str, Indices] = {}
    for part, flags in inside.items():
        found = np.flatnonzero(flags[:-1] & flags[1:])
        counts = team.collect(len(found))
        if sum(counts) >= FEWEST_PIXELS:
            step = sum(counts) // SAMPLE + 1
            # Every step-th of the whole team's, so that its size changes nothing.
            samples[part] = found[-sum(counts[: team.seat]) % step :: step]
    return samples


def check_filled(name: str, grid: Grid, maps: Stokes, inside: Support) -> bool:
    """Return whether there are data all over the mask, and warn if not.

    This comes before a dipole is removed, which would hide that there are not.
    """
    blank = [
        _is_blank(f"maps.{name}", part, grid, maps.parts[part], sample)
        for part, sample in _samples(grid.team, inside).items()
    ]
    return not any(blank)


def check_map(
    grid: Grid,
    maps: Stokes,
    inside: Support,
    channel: Channel,
    sky: Sky | None,
    *,
    has_noise: bool,
) -> None:
    """Warn of a map that does not look as its channel and the sky say it should.

    `has_noise` says that the maps should hold the channel's noise, as they are.
    """
    key = f"maps.{channel.name}"
    power = None if sky is None else channel.response.power(sky)
    for part, sample in _samples(grid.team, inside).items():
        if channel.noise is not None:
            _check_variance(key, part, channel.noise.covariance, sample)
        if part == "T":
            _check_lowest(key, grid, maps.parts[part], sample, None if power is None else power[0])
        if has_noise and channel.noise is not None:
            _check_level(key, part, grid, maps.parts[part], sample, channel, power)
