"""The exact mean and covariance of the products of weighted modes, summed mode by mode.

A mode's weight goes back to the sky, where its power at each l is the response. From there it goes
on through the covariance to the modes of every map, which gives the images of `covariance.wick`.
"""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Indices, Multipoles, Reals, Spectra
from xpure.covariance.wick import BlockImage
from xpure.digest import digest
from xpure.estimator.design import Pair
from xpure.instrument.data_model import DataModel
from xpure.instrument.survey_noise import LinkedNoise
from xpure.names import FIELDS, Link
from xpure.quadratic.design import QuadraticDesign
from xpure.quadratic.modes import as_array
from xpure.quadratic.view import coloured, signal_between
from xpure.sphere.transforms.harmonics import cross_power

PIECE_BYTES = 100e6
FEWEST_MODES, MOST_MODES = 4, 128  # in a piece


class Route(NamedTuple):
    """From the modes of one weighing to those of another: through a noise, or else the sky.

    Where the weights are optimal, their noise is in that of the sky, as only the sum is needed.
    """

    target: int
    source: int
    noise: str | None = None


class Sums(NamedTuple):
    """Over the modes of a band, or with a leading axis of each band.

    `power` is (weighing x field x sky field, the same, l), before beams. `bias` is (noise link,
    field, field). `products` is (band, image, image), for the bands up to this one.
    """

    power: Spectra
    bias: Reals
    products: Reals


def modes_at_once(routes: int, values: int, lmax: int) -> int:
    each = 24 * (routes + 1) * values + 3 * 48 * (lmax + 1) ** 2
    return int(np.clip(PIECE_BYTES / each, FEWEST_MODES, MOST_MODES))


@dataclass(frozen=True, eq=False)
class Moments:
    """Computes the mean under the `assumed` model, and the covariance under the `simulated`."""

    design: QuadraticDesign
    assumed: DataModel
    simulated: DataModel

    @cached_property
    def key(self) -> str:
        return digest(self.design.key, self.assumed.key, self.simulated.key)

    @cached_property
    def _optimal(self) -> set[int]:
        """Return the weighings of one map by its true C, whose V^T C V is V^T G and so at hand."""
        optimal = set()
        for index, number in enumerate(self.design.chosen):
            weighed = [(share, noise.key) for share, noise in self.design.weighings[number].noises]
            true = self.simulated.noise.of_map(index)
            if (
                weighed == ([(1, true.key)] if true else [])
                and self.assumed.channels[index].sky_key == self.simulated.channels[index].sky_key
                and self.design.chosen.count(number) == 1
            ):
                optimal.add(number)
        return optimal

    @cached_property
    def _skies(self) -> dict[Route, Spectra]:
        maps = {number: index for index, number in enumerate(self.design.chosen)}
        return {
            Route(target, source): signal_between(self.simulated, maps[target], maps[source])
            for target, source in product(maps, maps)
            if target != source or source not in self._optimal
        }

    def _route(self, link: Link, noise: LinkedNoise | None) -> Route:
        """Return the route between two maps: through this noise, or without one the sky."""
        target, source = (self.design.chosen[index] for index in link)
        return Route(target, source, noise.key if noise else None)

    def _noises(self, model: DataModel) -> dict[Route, LinkedNoise]:
        return {self._route(link, noise): noise for link, noise in model.noise.models.items()}

    @cached_property
    def _routes(self) -> list[Route]:
        within = [Route(number, number) for number in sorted(self._optimal)]
        noises = (
            r for r in self._noises(self.simulated) if Route(r.target, r.source) not in within
        )
        return [*self._skies, *noises, *within]

    @cached_property
    def _images(self) -> list[tuple[Route, str, str]]:
        fields = [own.fields for own in self.design.weighings]
        return [(k, z, x) for k in self._routes for x in fields[k.source] for z in fields[k.target]]

    @cached_property
    def _components(self) -> list[tuple[int, str, str]]:
        fields = (own.fields for own in self.design.weighings)
        return [(n, *both) for n, own in enumerate(fields) for both in product(own, own)]

    @property
    def piece_size(self) -> int:
        values = max(own.size for own in self.design.weighings)
        return modes_at_once(len(self._routes), values, self.design.bands.top)

    def zeros(self) -> Sums:
        bands, ell = len(self.design.bands), self.assumed.sky.cmb.shape[2]
        return Sums(
            np.zeros((bands, len(self._components), len(self._components), ell)),
            np.zeros((bands, len(self.assumed.noise.models), 3, 3)),
            np.zeros((bands, bands, len(self._images), len(self._images))),
        )

    def _through_sky(
        self, weights: Sequence[Reals], top: int, threads: int
    ) -> tuple[Spectra, dict[Route, Reals], dict[Route, Multipoles]]:
        """The power; the values that arrive by each route; multipoles for the optimal ones."""
        weighings, count = self.design.weighings, weights[0].shape[1]
        power = np.zeros((len(self._components),) * 2 + self.assumed.sky.cmb.shape[2:])
        streams = {
            (n, x): own.view.to_sky(weights[n][x], power.shape[2] - 1, threads)
            for n, own in enumerate(weighings)
            for x in range(len(own.fields))
        }
        values: dict[Route, Reals] = {
            k: np.empty((len(weights[k.source]), count, weighings[k.target].size))
            for k in self._skies
        }
        low = {
            Route(n, n): np.empty(
                (len(weights[n]), count, len(weights[n]), top + 1, top + 1), complex
            )
            for n in self._optimal
        }
        for mode, skies in enumerate(zip(*streams.values())):
            for index, blocks in enumerate(zip(*skies)):
                own = cross_power([field for block in blocks for field in block], index == 0)
                power[..., -own.shape[2] :] += own
            for (n, x), sky in zip(streams, skies):
                for route in (route for route in values if route.source == n):
                    seen = coloured(sky, self._skies[route])
                    values[route][x, mode] = weighings[route.target].view.from_sky(seen, threads)
                if n in self._optimal:
                    beam = weighings[n].beam[:, None, : top + 1]
                    low[Route(n, n)][x, mode] = as_array(sky, top) * beam
        return power, values, low

    def of_piece(self, band: int, which: range, threads: int) -> Sums:
        design, start = self.design, self.design.spans[band].start
        weights = [own[:, start + which.start : start + which.stop] for own in design.weights]
        power, values, low = self._through_sky(weights, design.bases[band].lmax, threads)
        for route, noise in (self._noises(self.simulated) | self._noises(self.assumed)).items():
            target, source = (design.weighings[number].view for number in route[:2])
            values[route] = np.array(
                [
                    source.times_noise(noise.final, rows, target, threads)
                    for rows in weights[route.source]
                ]
            )
        bias = np.zeros((len(self.assumed.noise.models), 3, 3))
        for padded, (link, noise) in zip(bias, self.assumed.noise.models.items()):
            route = self._route(link, noise)
            block = np.einsum("xmv,ymv->xy", weights[route.target], values[route])
            padded[: block.shape[0], : block.shape[1]] = block

        def images(other: int) -> Iterator[Reals]:
            for route in self._routes:  # each (source field, mode here, target field, mode there)
                if route in low:
                    found = design.bases[other].coordinates(low[route])
                else:
                    there = design.weights[route.target][:, design.spans[other]]
                    flat = values[route].reshape(-1, there.shape[2])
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
            beams = beams * self.assumed.channels[index].response.smoothing[FIELDS.index(y)]
        return sums.power[:, places[0], places[1]] * beams

    def bias(self, sums: Sums, links: Container[Link]) -> BandPowers:
        """Return the bias from the noise of these links: (map and field, map and field, band)."""
        owners = np.array(self.design.owners)
        bias = np.zeros((len(owners), len(owners), len(sums.bias)))
        for link, block in zip(self.assumed.noise.models, np.moveaxis(sums.bias, 0, -1)):
            if link in links:
                rows, columns = (np.flatnonzero(owners == index) for index in link)
                bias[np.ix_(rows, columns)] = block[: len(rows), : len(columns)]
        return bias

    def places(self, images: Sequence[BlockImage]) -> Indices:
        """Return where each image stands in `Sums.products`, or -1 if it is 0."""
        position = {image: number for number, image in enumerate(self._images)}
        noises, places = self.simulated.noise.models, np.full(len(images), -1)
        for number, (is_noise, link, target_field, source_field) in enumerate(images):
            if link in noises or not is_noise:
                route = self._route(link, noises[link] if is_noise else None)
                places[number] = position.get(
                    (route, FIELDS[target_field], FIELDS[source_field]), -1
                )
        return places
