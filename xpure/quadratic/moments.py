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
from xpure.names import FIELDS, Link, field_indices
from xpure.quadratic.design import QuadraticDesign
from xpure.quadratic.modes import as_array
from xpure.quadratic.view import signal_between, spins_of
from xpure.sphere.transforms.harmonics import cross_power

PIECE_BYTES = 100e6
FEWEST_MODES, MOST_MODES = 4, 128  # in a piece


class Route(NamedTuple):
    """The covariance from the modes of one weighing to another's: a `noise`, or else the sky.

    Where the weights are optimal, their noise is in the sky's route, as only the sum is needed.
    """

    target: int
    source: int
    noise: str | None = None


class Sums(NamedTuple):
    """The sums over some modes of a band, or over each band along a leading axis.

    `power` is (weighing x field x sky field, the same, l), before beams. `bias` is (noise link,
    field, field). `products` is (band, image, image), for the bands up to this one.
    """

    power: Spectra
    bias: Reals
    products: Reals


@dataclass(frozen=True, eq=False)
class Moments:
    """Computes the mean under the `assumed` model, and the covariance under the `simulated`."""

    design: QuadraticDesign
    assumed: DataModel
    simulated: DataModel

    @cached_property
    def key(self) -> str:
        """A hash of the weights and of both models."""
        return digest(self.design.key, self.assumed.key, self.simulated.key)

    @cached_property
    def _optimal(self) -> set[int]:
        """The weighings of one map by its true C. With V = C^-1 G, their V^T C V is just V^T G."""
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
        """The C_l of each route through the sky, but for those within an optimal weighing."""
        maps = {number: index for index, number in enumerate(self.design.chosen)}
        views = [weighing.view for weighing in self.design.weighings]
        return {
            Route(target, source): views[target].on_orders(
                signal_between(self.simulated, maps[target], maps[source]), views[source]
            )
            for target, source in product(maps, maps)
            if target != source or source not in self._optimal
        }

    def _route(self, link: Link, noise: LinkedNoise | None) -> Route:
        """Return the route between two maps: through this noise, or without one the sky."""
        target, source = (self.design.chosen[index] for index in link)
        return Route(target, source, noise.key if noise else None)

    def _noises(self, model: DataModel) -> dict[Route, LinkedNoise]:
        """Return a model's noises by their routes."""
        return {self._route(link, noise): noise for link, noise in model.noise.models.items()}

    @cached_property
    def _routes(self) -> list[Route]:
        """All routes that the covariance needs."""
        within = [Route(number, number) for number in sorted(self._optimal)]
        noises = (
            r for r in self._noises(self.simulated) if Route(r.target, r.source) not in within
        )
        return [*self._skies, *noises, *within]

    @cached_property
    def _images(self) -> list[tuple[Route, str, str]]:
        """The (route, target field, source field) along an axis of `Sums.products`."""
        fields = [weighing.fields for weighing in self.design.weighings]
        return [
            (route, target, source)
            for route in self._routes
            for source, target in product(fields[route.source], fields[route.target])
        ]

    @cached_property
    def _components(self) -> list[tuple[int, str, str]]:
        """The (weighing, field, sky field) along an axis of `Sums.power`."""
        return [
            (number, field, sky_field)
            for number, weighing in enumerate(self.design.weighings)
            for field, sky_field in product(weighing.fields, weighing.fields)
        ]

    @property
    def piece_size(self) -> int:
        """How many modes `of_piece` can take at once, within PIECE_BYTES."""
        values = max(weighing.size for weighing in self.design.weighings)
        per_mode = 24 * (len(self._routes) + 1) * values + 3 * 48 * (self.design.bands.top + 1) ** 2
        return int(np.clip(PIECE_BYTES / per_mode, FEWEST_MODES, MOST_MODES))

    def zeros(self) -> Sums:
        """Return empty sums, with a leading axis over all bands."""
        bands, ell = len(self.design.bands), self.assumed.sky.cmb.shape[2]
        return Sums(
            np.zeros((bands, len(self._components), len(self._components), ell)),
            np.zeros((bands, len(self.assumed.noise.models), 3, 3)),
            np.zeros((bands, bands, len(self._images), len(self._images))),
        )

    def _through_sky(
        self, weights: Sequence[Reals], top: int, threads: int
    ) -> tuple[Spectra, dict[Route, Reals], dict[Route, Multipoles]]:
        """Take the weights (field, mode, value) of each weighing back to the sky, and onwards.

        Return their power on the sky, and the values (field, mode, value) that arrive by each of
        its routes. The routes within optimal weighings instead get the multipoles up to `top`,
        times the beam: (field, mode, sky field, m, l).
        """
        weighings, count = self.design.weighings, weights[0].shape[1]
        decimation, (lmax, _) = weighings[0].view.decimation, weighings[0].view.orders
        power: Spectra = np.zeros((len(self._components), len(self._components), lmax + 1))
        streams = {
            (n, field): weighing.view.to_orders(weights[n][field], threads)
            for n, weighing in enumerate(weighings)
            for field in range(len(weighing.fields))
        }
        values: dict[Route, Reals] = {
            route: np.empty((len(weights[route.source]), count, weighings[route.target].size))
            for route in self._skies
        }
        multipoles = {
            Route(n, n): np.empty(
                (len(weights[n]), count, len(weights[n]), top + 1, top + 1), complex
            )
            for n in self._optimal
        }
        for mode, skies in enumerate(zip(*streams.values())):
            for index, blocks in enumerate(zip(*skies)):
                of_block = cross_power([field for block in blocks for field in block], index == 0)
                power[..., -of_block.shape[2] :] += of_block
            for (n, field), sky in zip(streams, skies):
                for route, spectra in self._skies.items():
                    if route.source == n:
                        target = weighings[route.target].view
                        values[route][field, mode] = target.from_orders(spectra, sky, threads)
                if n in self._optimal:
                    every_m = sky
                    if decimation:
                        weight = weights[n][field, mode : mode + 1]
                        (every_m,) = weighings[n].view.to_sky(weight, top, threads)
                    beam = weighings[n].beam[:, None, : top + 1]
                    multipoles[Route(n, n)][field, mode] = as_array(every_m, top) * beam
        if decimation:
            spins = [spin for n, _ in streams for spin in spins_of(weighings[n].view.channel)]
            power = decimation.own_spectra(power, spins)
        return power, values, multipoles

    def of_piece(self, band: int, which: range, threads: int) -> Sums:
        """Compute the sums over some modes of one band. Those of its pieces add up."""
        design, span = self.design, self.design.spans[band]
        weights = [whole[:, span][:, which.start : which.stop] for whole in design.weights]
        power, values, multipoles = self._through_sky(weights, design.bases[band].lmax, threads)
        for route, noise in (self._noises(self.simulated) | self._noises(self.assumed)).items():
            target, source = (design.weighings[n].view for n in (route.target, route.source))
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
            """Yield each route's covariances with another band: (image, mode here x mode there)."""
            for route in self._routes:  # each (source field, mode here, target field, mode there)
                if route in multipoles:
                    image = design.bases[other].coordinates(multipoles[route])
                else:
                    there = design.weights[route.target][:, design.spans[other]]
                    flat = values[route].reshape(-1, there.shape[2])
                    image = np.stack([flat @ field.T for field in there], axis=1)
                    image = image.reshape(-1, len(which), *image.shape[1:])
                yield image.swapaxes(1, 2).reshape(image.shape[0] * image.shape[2], -1)

        products = np.zeros((len(design.bands), len(self._images), len(self._images)))
        for other in range(band + 1):
            stacked = np.vstack(list(images(other)))
            products[other] = stacked @ stacked.T
        return Sums(power, bias, products)

    def response(self, sums: Sums, pair: Pair, spectrum: str, true: str) -> Spectra:
        """Return the block (band, l') from a true C_l', before any beam, to one spectrum."""
        row = self._components.index((self.design.chosen[pair.first], spectrum[0], true[0]))
        column = self._components.index((self.design.chosen[pair.second], spectrum[1], true[1]))
        first, second = (self.assumed.channels[i].response for i in (pair.first, pair.second))
        x, y = field_indices(true)
        return sums.power[:, row, column] * (first.smoothing[x] * second.smoothing[y])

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
        noises = self.simulated.noise.models
        places = np.full(len(images), -1)
        for number, (is_noise, link, target, source) in enumerate(images):
            if link in noises or not is_noise:
                route = self._route(link, noises[link] if is_noise else None)
                places[number] = position.get((route, FIELDS[target], FIELDS[source]), -1)
        return places
