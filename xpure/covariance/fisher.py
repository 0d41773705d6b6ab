"""Mode-counting errors and effective sky fractions (Grain et al. 2012, section V)."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from xpure.arrays import BandPowers, Flags, Reals
from xpure.covariance.wick import Wick
from xpure.estimator.bands import Bands
from xpure.estimator.design import BandWindows, Design, Pair, segments
from xpure.estimator.pairing import Pairing
from xpure.instrument.data_model import DataModel
from xpure.names import FIELDS_OF_PART, part_of
from xpure.sphere.grids.grid import Grid


def effective_sky_fractions(design: Design, formalism: str) -> dict[Pair, BandPowers]:
    """Compute <W W'>^2 / <(W W')^2> of the two fields' W0, for each pair: (spectrum, band)."""

    @cache
    def by_band(first: BandWindows, second: BandWindows) -> BandPowers:
        fraction, mean = np.empty(len(design.bands)), design.grid.sky_fraction
        for run in segments((first, second), len(design.bands)):
            product = first.sets[run.start].w0 * second.sets[run.start].w0
            fraction[run] = mean(product) ** 2 / mean(product**2)
        return fraction[design.bands.reported]

    fractions = {}
    for pair in design.pairs:
        fields = [design.masked_fields_of(formalism, pair, spectrum) for spectrum in pair.spectra]
        fractions[pair] = np.array([by_band(a.windows, b.windows) for a, b in fields])
    return fractions


class ModeCounting:
    """The Fisher estimate of the covariance, which counts the modes in the masks.

    Windows play no part. `supports` mark each map's observed pixels, for "T" and for "P". A whole
    team makes it, after which it needs no pixels.
    """

    def __init__(
        self, grid: Grid, model: DataModel, supports: Sequence[Mapping[str, Flags]]
    ) -> None:
        self.model = model
        self._noise = {}  # N_l (3, l) of each link, with the beams divided out
        for link, noise in model.noise.models.items():
            first, second = (model.channels[index].response.smoothing for index in link)
            spectra = np.zeros(first.shape)
            for part, observed in supports[link.source].items():
                fields = FIELDS_OF_PART[part]
                spectra[fields] = noise.model.spectra(grid, observed)[fields]
            self._noise[link] = spectra / np.where(first * second > 1e-100, first * second, np.inf)
        distinct: list[Flags] = []
        self._numbers: dict[tuple[int, str], int] = {}
        for index, support in enumerate(supports):
            for part, observed in support.items():
                equal = (n for n, other in enumerate(distinct) if grid.team.all(other == observed))
                self._numbers[index, part] = next(equal, len(distinct))
                if self._numbers[index, part] == len(distinct):
                    distinct.append(observed)
        self._overlaps = {
            frozenset((m, n)): grid.sky_fraction(a & b)
            for (m, a), (n, b) in combinations_with_replacement(enumerate(distinct), 2)
        }

    def _overlap(self, pair: Pair, spectrum: str) -> float:
        """Return the fraction of the sky on which both fields are observed."""
        ends = zip((pair.first, pair.second), map(part_of, spectrum))
        return self._overlaps[frozenset(self._numbers[end] for end in ends)]

    def covariances(self, bands: Bands, pairing: Pairing) -> list[Reals]:
        """Compute the covariance of each data vector, over (label, reported band), in uK^4."""
        wick, signal = Wick(pairing), cache(self.model.unsmoothed)
        spectra = np.zeros((len(wick.images), self.model.sky.spectra.shape[-1]))
        for spectrum, (is_noise, link, x, y) in zip(spectra, wick.images):
            if not is_noise:
                spectrum[:] = signal(*link)[x, y]
            elif x == y and link in self._noise:
                spectrum[:] = self._noise[link][x]
        sums, covariances = [], []
        for vector in pairing.data_vectors:
            fractions = [
                self._overlap(pair_sum.pair, spectrum) for pair_sum, spectrum in vector.rows
            ]
            sums.append((wick.matrix(vector), vector.summing / np.sqrt(fractions)))
            covariances.append(np.zeros((len(vector.labels), bands.reported_count) * 2))
        for band, (lo, hi) in enumerate(zip(bands.ell_min, bands.ell_max)):
            ell = np.arange(lo, hi + 1)
            weighted = spectra[:, ell] * bands.weights[ell] / np.sqrt(2 * ell + 1)
            products = (weighted @ weighted.T).ravel()
            for (matrix, summing), covariance in zip(sums, covariances):
                rows = (matrix @ products).reshape(summing.shape[1], -1)
                covariance[:, band, :, band] = summing @ rows @ summing.T
        return [blocks.reshape(len(blocks) * bands.reported_count, -1) for blocks in covariances]
