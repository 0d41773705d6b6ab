"""The exact mean and covariance of the products of weighted modes, summed mode by mode.

A mode's weight goes back to the sky, where its power at each l is the response. From there it goes
on through the covariance to the modes of every map, which gives the images of `stats.wick`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Indices, Multipoles, Reals, Spectra
from xpure.covariance.wick import BlockImage
from xpure.digest import digest
from xpure.estimator.design import Pair
from xpure.instrument.channel import Channel
from xpure.names import FIELDS
from xpure.quadratic.design import QuadraticDesign
from xpure.quadratic.modes import as_array
from xpure.quadratic.view import coloured, seen_between
from xpure.sky.model import Sky
from xpure.sphere.transforms.harmonics import cross_power

PIECE_BYTES = 100e6
FEWEST_MODES, MOST_MODES = 4, 128  # in a piece


class Link(NamedTuple):
    """From the modes of one weighing to those of another: through a noise, or else the sky.

    Where the weights are optimal, their noise is in that of the sky, as only the sum is needed.
    """

    target: int
    source: int
    noise: str | None = None


class Sums(NamedTuple):
    """Over the modes of a band, or with a leading axis of each band.

    `power` is (weighing x field x sky field, the same, l), before beams. `bias` is (map, field,
    field). `products` is (band, image, image), for the bands up to this one.
    """

    power: Spectra
    bias: Reals
    products: Reals


def modes_at_once(links: int, values: int, lmax: int) -> int:
    each = 24 * (links + 1) * values + 3 * 48 * (lmax + 1) ** 2
    return int(np.clip(PIECE_BYTES / each, FEWEST_MODES, MOST_MODES))


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean is that of the `assumed` channels, and the covariance that of the `simulated`."""

    design: QuadraticDesign
    sky: Sky
    assumed: Sequence[Channel]
    simulated: Sequence[Channel]

    @cached_property
    def key(self) -> str:
        seen = [(own.sky_key, own.noise_key) for own in (*self.assumed, *self.simulated)]
        return digest(self.design.key, self.sky.spectra, seen)

    @cached_property
    def _optimal(self) -> set[int]:
        """The weighings of one map, by its true C. Their V^T C V is V^T G, which is at hand."""
        found = set()
        for n, assumed, true in zip(self.design.chosen, self.assumed, self.simulated):
            noises = [(share, own.noise_key) for share, own in self.design.weighings[n].noises]
            is_true = assumed.sky_key == true.sky_key and noises == [(1, true.noise_key)]
            found |= {n} if is_true and self.design.chosen.count(n) == 1 else set()
        return found

    @cached_property
    def _skies(self) -> dict[Link, Spectra]:
        channels = dict(zip(self.design.chosen, self.simulated))
        return {
            Link(target, source): seen_between(self.sky, channels[target], channels[source])
            for target, source in product(channels, channels)
            if target != source or source not in self._optimal
        }

    def _noises(self, channels: Sequence[Channel]) -> dict[Link, Channel]:
        both = zip(self.design.chosen, channels)
        return {Link(n, n, own.noise_key): own for n, own in both if own.noise is not None}

    @cached_property
    def _links(self) -> list[Link]:
        noises = (link for link in self._noises(self.simulated) if link.source not in self._optimal)
        return [*self._skies, *noises, *(Link(n, n) for n in sorted(self._optimal))]

    @cached_property
    def _images(self) -> list[tuple[Link, str, str]]:
        fields = [own.fields for own in self.design.weighings]
        return [(k, z, x) for k in self._links for x in fields[k.source] for z in fields[k.target]]

    @cached_property
    def _components(self) -> list[tuple[int, str, str]]:
        fields = (own.fields for own in self.design.weighings)
        return [(n, *both) for n, own in enumerate(fields) for both in product(own, own)]

    @property
    def piece_size(self) -> int:
        values = max(own.size for own in self.design.weighings)
        return modes_at_once(len(self._links), values, self.design.bands.top)

    def zeros(self) -> Sums:
        bands, ell = len(self.design.bands), self.sky.cmb.shape[2]
        return Sums(
            np.zeros((bands, len(self._components), len(self._components), ell)),
            np.zeros((bands, len(self.assumed), 3, 3)),
            np.zeros((bands, bands, len(self._images), len(self._images))),
        )

    def _through_sky(
        self, weights: Sequence[Reals], top: int, threads: int
    ) -> tuple[Spectra, dict[Link, Reals], dict[Link, Multipoles]]:
        """The power; the values that arrive by each link; multipoles for the optimal ones."""
        weighings, count = self.design.weighings, weights[0].shape[1]
        power = np.zeros((len(self._components),) * 2 + self.sky.cmb.shape[2:])
        streams = {
            (n, x): own.view.to_sky(weights[n][x], power.shape[2] - 1, threads)
            for n, own in enumerate(weighings)
            for x in range(len(own.fields))
        }
        values: dict[Link, Reals] = {
            k: np.empty((len(weights[k.source]), count, weighings[k.target].size))
            for k in self._skies
        }
        low = {
            Link(n, n): np.empty(
                (len(weights[n]), count, len(weights[n]), top + 1, top + 1), complex
            )
            for n in self._optimal
        }
        for mode, skies in enumerate(zip(*streams.values())):
            for index, blocks in enumerate(zip(*skies)):
                own = cross_power([field for block in blocks for field in block], index == 0)
                power[..., -own.shape[2] :] += own
            for (n, x), sky in zip(streams, skies):
                for link in (link for link in values if link.source == n):
                    seen = coloured(sky, self._skies[link])
                    values[link][x, mode] = weighings[link.target].view.from_sky(seen, threads)
                if n in self._optimal:
                    beam = weighings[n].beam[:, None, : top + 1]
                    low[Link(n, n)][x, mode] = as_array(sky, top) * beam
        return power, values, low

    def of_piece(self, band: int, which: range, threads: int) -> Sums:
        design, start = self.design, self.design.spans[band].start
        weights = [own[:, start + which.start : start + which.stop] for own in design.weights]
        power, values, low = self._through_sky(weights, design.bases[band].lmax, threads)
        for link, channel in (self._noises(self.simulated) | self._noises(self.assumed)).items():
            view, noise = design.weighings[link.source].view, channel.final_noise
            assert noise is not None
            rows = weights[link.source]
            values[link] = np.array([view.times_noise(noise, own, threads) for own in rows])
        bias = np.zeros((len(self.assumed), 3, 3))
        for own, n, channel in zip(bias, design.chosen, self.assumed):
            if channel.noise is not None:
                noisy, size = values[Link(n, n, channel.noise_key)], len(channel.fields)
                own[:size, :size] = np.einsum("xmv,ymv->xy", weights[n], noisy)

        def images(other: int) -> Iterator[Reals]:
            for link in self._links:  # each (source field, mode here, target field, mode there)
                if link in low:
                    found = design.bases[other].coordinates(low[link])
                else:
                    there = design.weights[link.target][:, design.spans[other]]
                    flat = values[link].reshape(-1, there.shape[2])
                    found = np.stack([flat @ own.T for own in there], axis=1)
                    found = found.reshape(-1, len(which), *found.shape[1:])
                yield found.swapaxes(1, 2).reshape(found.shape[0] * found.shape[2], -1)

        products = np.zeros((len(design.bands), len(self._images), len(self._images)))
        for other in range(band + 1):
            stacked = np.vstack(list(images(other)))
            products[other] = stacked @ stacked.T
        return Sums(power, bias, products)

    def response(self, sums: Sums, pair: Pair, spectrum: str, true: str) -> Spectra:
        """(band, l'): from a true spectrum, before any beam, to the products of one spectrum."""
        places, beams = [], 1.0
        for index, x, y in zip((pair.first, pair.second), spectrum, true):
            places.append(self._components.index((self.design.chosen[index], x, y)))
            beams = beams * self.assumed[index].transfer[FIELDS.index(y)]
        return sums.power[:, places[0], places[1]] * beams

    def bias(self, sums: Sums) -> BandPowers:
        """(map and field, map and field, band)."""
        owners = np.array(self.design.owners)
        result = np.zeros((len(owners), len(owners), len(sums.bias)))
        for index, own in enumerate(np.moveaxis(sums.bias, 0, -1)):
            places = np.flatnonzero(owners == index)
            result[np.ix_(places, places)] = own[: len(places), : len(places)]
        return result

    def places(self, images: Sequence[BlockImage]) -> Indices:
        """Of each among the images of `Sums.products`, or -1 where it is 0."""
        position, chosen = {own: n for n, own in enumerate(self._images)}, self.design.chosen
        keys = (
            (Link(chosen[a], chosen[b], self.simulated[a].noise_key if is_noise else None), z, x)
            for is_noise, a, z, b, x in images
        )
        return np.array([position.get((k, FIELDS[z], FIELDS[x]), -1) for k, z, x in keys])
