"""Mode-counting errors and effective sky fractions (Grain et al. 2012, section V)."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from xpure.arrays import BandPowers, Flags, Reals, Spectra
from xpure.estimator.bands import Bands
from xpure.estimator.design import BandWindows, Design, pairs_of, segments
from xpure.instrument.channel import Channel
from xpure.names import field_indices, part_of
from xpure.sphere.grid import Grid


def effective_sky_fractions(design: Design, formalism: str) -> BandPowers:
    """<W W'>^2 / <(W W')^2> of the two fields' W0, for all spectra of all pairs."""

    @cache
    def by_band(first: BandWindows, second: BandWindows) -> BandPowers:
        fraction, mean = np.empty(len(design.bands)), design.grid.sky_fraction
        for run in segments((first, second), len(design.bands)):
            product = first.sets[run.start].w0 * second.sets[run.start].w0
            fraction[run] = mean(product) ** 2 / mean(product**2)
        return fraction[design.bands.reported]

    modes = (design.modes_of(formalism, pair, s) for pair in design.pairs for s in pair.spectra)
    return np.array([by_band(first.windows, second.windows) for first, second in modes])


def _noise_over_beam(grid: Grid, channel: Channel, support: Mapping[str, Flags]) -> Spectra:
    power, result = channel.transfer**2, np.zeros(channel.transfer.shape)
    for part, observed in support.items():
        if channel.noise is not None:
            rows = slice(0, 1) if part == "T" else slice(1, 3)
            result[rows] = channel.noise.spectra(grid, observed)[rows]
    return result / np.where(power > 1e-100, power, np.inf)


def fisher_covariance(
    grid: Grid,
    bands: Bands,
    sky: Spectra,
    channels: Sequence[Channel],
    supports: Sequence[Mapping[str, Flags]],
) -> Reals:
    """Over (pair, spectrum, reported band).

    Modes are counted over each map's `supports` for T and P, so that windows play no part.
    """
    pairs = pairs_of([channel.fields for channel in channels])

    @cache
    def overlap(i: int, x: str, j: int, y: str) -> float:
        return grid.sky_fraction(supports[i][x] & supports[j][y])

    fractions = [
        overlap(p.first, part_of(s[0]), p.second, part_of(s[1])) for p in pairs for s in p.spectra
    ]
    a, b = np.array(
        [
            (3 * pair.first + x, 3 * pair.second + y)
            for pair in pairs
            for x, y in map(field_indices, pair.spectra)
        ]
    ).T
    noise = np.concatenate([_noise_over_beam(grid, *each) for each in zip(channels, supports)])
    count, row_a, row_b = len(channels), a[:, None], b[:, None]
    matrix = np.zeros((len(a), bands.reported_count) * 2)
    for band, (lo, hi) in enumerate(zip(bands.ell_min, bands.ell_max)):
        ell = np.arange(lo, hi + 1)
        total = np.tile(sky[..., ell], (count, count, 1))
        total[np.diag_indices(3 * count)] += noise[:, ell]
        flat = total.reshape(-1, len(ell)) * np.sqrt(bands.weights[ell] ** 2 / (2 * ell + 1))
        product = (flat @ flat.T).reshape((3 * count,) * 4)
        block = product[row_a, a, row_b, b] + product[row_a, b, row_b, a]
        matrix[:, band, :, band] = block / np.sqrt(np.outer(fractions, fractions))
    return matrix.reshape(len(a) * bands.reported_count, -1)
