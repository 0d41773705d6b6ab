"""Mode-counting errors and effective sky fractions (Grain et al. 2012, section V)."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from xpure.arrays import BandPowers, Flags, Reals, Spectra
from xpure.covariance.wick import Wick
from xpure.estimator.bands import Bands
from xpure.estimator.design import BandWindows, Design, Pair, segments
from xpure.estimator.pairing import Pairing
from xpure.instrument.channel import Channel
from xpure.names import part_of
from xpure.sky.model import Sky
from xpure.sphere.grids.grid import Grid


def effective_sky_fractions(design: Design, formalism: str) -> dict[Pair, BandPowers]:
    """<W W'>^2 / <(W W')^2> of the two fields' W0, for each pair: (spectrum, band)."""

    @cache
    def by_band(first: BandWindows, second: BandWindows) -> BandPowers:
        fraction, mean = np.empty(len(design.bands)), design.grid.sky_fraction
        for run in segments((first, second), len(design.bands)):
            product = first.sets[run.start].w0 * second.sets[run.start].w0
            fraction[run] = mean(product) ** 2 / mean(product**2)
        return fraction[design.bands.reported]

    modes = {p: [design.masked_fields_of(formalism, p, s) for s in p.spectra] for p in design.pairs}
    return {
        p: np.array([by_band(a.windows, b.windows) for a, b in own]) for p, own in modes.items()
    }


def _noise_over_beam(grid: Grid, channel: Channel, support: Mapping[str, Flags]) -> Spectra:
    power, result = channel.transfer**2, np.zeros(channel.transfer.shape)
    for part, observed in support.items():
        if channel.noise is not None:
            rows = slice(0, 1) if part == "T" else slice(1, 3)
            result[rows] = channel.noise.spectra(grid, observed)[rows]
    return result / np.where(power > 1e-100, power, np.inf)


class Coverage:
    """All that mode counting asks of the pixels: of each map's `supports` for T and P."""

    def __init__(
        self, grid: Grid, channels: Sequence[Channel], supports: Sequence[Mapping[str, Flags]]
    ) -> None:
        self.channels = channels
        self.noise = [_noise_over_beam(grid, *each) for each in zip(channels, supports)]
        distinct: list[Flags] = []
        self._numbers: dict[tuple[int, str], int] = {}
        for index, support in enumerate(supports):
            for part, flags in support.items():
                same = (n for n, other in enumerate(distinct) if grid.team.all(other == flags))
                self._numbers[index, part] = number = next(same, len(distinct))
                distinct[number : number + 1] = [flags]
        self._overlaps = {
            frozenset((m, n)): grid.sky_fraction(a & b)
            for (m, a), (n, b) in combinations_with_replacement(enumerate(distinct), 2)
        }

    def overlap(self, pair: Pair, spectrum: str) -> float:
        """The fraction of the sky on which both fields are observed."""
        ends = zip((pair.first, pair.second), map(part_of, spectrum))
        return self._overlaps[frozenset(self._numbers[end] for end in ends)]


def fisher_covariances(coverage: Coverage, bands: Bands, sky: Sky, pairing: Pairing) -> list[Reals]:
    """For each family, over (label, reported band). Windows play no part."""
    wick, channels, noise = Wick(pairing), coverage.channels, coverage.noise
    between = cache(lambda i, j: sky.between(channels[i].scales, channels[j].scales))
    images = np.array(
        [
            noise[i][x] * (x == y) if is_noise else between(i, j)[x, y]
            for is_noise, i, x, j, y in wick.images
        ]
    )
    sums, results = [], []
    for family in pairing.data_vectors:
        fractions = [coverage.overlap(part.pair, spectrum) for part, spectrum in family.rows]
        sums.append((wick.matrix(family), family.summing / np.sqrt(fractions)))
        results.append(np.zeros((len(family.labels), bands.reported_count) * 2))
    for band, (lo, hi) in enumerate(zip(bands.ell_min, bands.ell_max)):
        ell = np.arange(lo, hi + 1)
        weighted = images[:, ell] * bands.weights[ell] / np.sqrt(2 * ell + 1)
        products = (weighted @ weighted.T).ravel()
        for (matrix, summing), result in zip(sums, results):
            rows = (matrix @ products).reshape(summing.shape[1], -1)
            result[:, band, :, band] = summing @ rows @ summing.T
    return [result.reshape(len(result) * bands.reported_count, -1) for result in results]
