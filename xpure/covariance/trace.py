"""The covariance of band powers by a stochastic trace, one band at a time.

Random signs on the multipoles of one band go back to each map's pixels, through the covariance to
every other map, and forward to multipoles again. These are the images of `wick`. This holds for
pure fields, per-band windows, uneven noise and filters alike. The signs are shared by all maps, so
sums over maps are exact, and the cancellation of foregrounds survives the noise of the probes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from xpure.arrays import Multipoles, Reals
from xpure.covariance.wick import BlockImage, Wick
from xpure.digest import digest
from xpure.estimator.band_modes import BandModes
from xpure.estimator.batch import batch_size, modes_by_band
from xpure.estimator.design import Design
from xpure.estimator.pseudo import adjoint
from xpure.instrument.channel import back_to_sky, observe
from xpure.instrument.data_model import DataModel
from xpure.instrument.response import mix_fields
from xpure.names import FIELDS, FIELDS_OF_PART, Link, part_of
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms.harmonics import blocks_of


class TraceProbe(NamedTuple):
    """Random signs on one band. `maps` takes them back to the pixels of a map's field.

    Both functions take the number of the map, and the field. Equal `key`s mean equal `maps`.
    """

    key: Callable[[int, str], object]
    maps: Callable[[int, str], Stokes]


def pseudo_probe(
    design: Design, formalism: str, band: int, generator: np.random.Generator, threads: int
) -> TraceProbe:
    """Draw signs on the pseudo-multipoles of one band."""
    modes = BandModes(design.bands, band, team=design.grid.team)
    signs = generator.choice([-1.0, 1.0], (modes.ell.stop, 2 * len(modes.ell))).view(complex)
    multipoles = modes.spread(signs)

    def key(source: int, field: str) -> object:
        return field, design.masked_field(formalism, source, field).windows.sets[band].keys

    def maps(source: int, field: str) -> Stokes:
        windows = design.masked_field(formalism, source, field).windows.sets[band]
        values = adjoint(design.grid, field, windows, multipoles, modes.lmax, threads)
        return Stokes.of(part_of(field), values)

    return TraceProbe(key, maps)


def analyses_of(design: Design, formalism: str) -> list[Design]:
    """Return the design of each map alone, in one formalism."""
    maps = range(len(design.fields))
    return [replace(design.only(index), formalisms=(formalism,)) for index in maps]


class BlockImages:
    """Takes probes through the covariance of a `model` to the pseudo-multipoles of a formalism."""

    def __init__(self, design: Design, formalism: str, model: DataModel, wick: Wick) -> None:
        self.grid, self.model, self.images = design.grid, model, wick.images
        self.analyses = analyses_of(design, formalism)
        windows = [[(f.field, f.windows.key) for f in one.masked_fields] for one in self.analyses]
        self.first_with_windows = [windows.index(of_map) for of_map in windows]
        self.batch_size = max(map(batch_size, self.analyses))
        # A map that is alike to no other has its sky's image to itself, so its noise can join it.
        self.merged = {link for link in model.noise.models if link in wick.unshared}

    @cached_property
    def _block_keys(self) -> dict[tuple[bool, Link], str]:
        """Return a key for each block that is not 0. Equal ones, such as AB and BA, share work."""
        channels, noises, keys = self.model.channels, self.model.noise.models, {}
        for is_noise, link in dict.fromkeys(image[:2] for image in self.images):
            windows = self.first_with_windows[link.target]
            if not is_noise:
                # Single precision hides the order of the products in these spectra.
                signal = self.model.signal(*link).astype(np.float32)
                operators = [channels[end].operator.key for end in link]
                noise = noises[link].key if link in self.merged else None
                keys[False, link] = digest(signal, operators, noise, windows)
            elif link in noises and link not in self.merged:
                keys[True, link] = digest(noises[link].key, windows)
        return keys

    def _into_sky(self, source: int, maps: Stokes, threads: int) -> list[Multipoles]:
        """Multiply one map by its covariance with the sky: blocks (component x field, m, l)."""
        grid, channel = self.grid, self.model.channels[source]
        covariance, lmax = channel.response.with_components(self.model.sky), channel.response.lmax
        by_part = []
        for part, values in channel.operator.transpose(maps).parts.items():
            stream = back_to_sky(grid, channel, values, lmax, blocks_of(grid, lmax), threads)
            matrix = covariance[:, FIELDS_OF_PART[part]]
            by_part.append([mix_fields(matrix, block) for block in stream])
        return [sum(others, first) for first, *others in zip(*by_part)]

    def _places(self, probe: TraceProbe) -> dict[BlockImage, object]:
        """Return a key for the maps of each image that is not 0, in the order of their sources."""
        in_order = sorted(self.images, key=lambda image: (image.link.source, image.source_field))
        return {
            image: (probe.key(image.link.source, FIELDS[image.source_field]), block)
            for image in in_order
            if (block := self._block_keys.get(image[:2]))
        }

    def _maps(self, probe: TraceProbe, threads: int) -> Iterator[tuple[object, int, Stokes]]:
        """Yield each distinct image of a probe: its key, the map that analyses it, and its maps."""
        on_pixels = lru_cache(maxsize=1)(probe.maps)

        @lru_cache(maxsize=1)
        def on_sky(source: int, field: str) -> list[Multipoles]:
            return self._into_sky(source, on_pixels(source, field), threads)

        distinct: dict[object, BlockImage] = {}
        for image, key in self._places(probe).items():
            distinct.setdefault(key, image)
        for key, (is_noise, link, _, source_field) in distinct.items():
            origin, parts = (link.source, FIELDS[source_field]), []
            if not is_noise:
                channel = self.model.channels[link.target]
                parts.append(observe(self.grid, on_sky(*origin), channel, threads))
            if is_noise or link in self.merged:
                parts.append(self.model.noise.models[link].final.apply(on_pixels(*origin), threads))
            yield key, self.first_with_windows[link.target], sum(parts[1:], parts[0])

    def _modes(self, probes: Sequence[TraceProbe], threads: int) -> list[dict[object, list[Reals]]]:
        """For each probe, return the modes (field, mode) of each band, under each image's key."""
        modes: list[dict[object, list[Reals]]] = [{} for _ in probes]
        waiting: list[dict[tuple[int, object], Stokes]] = [{} for _ in self.analyses]

        def analyse(target: int) -> None:
            batch = [[maps] for maps in waiting[target].values()]
            by_band = modes_by_band(self.analyses[target], batch, threads)
            for slot, (number, key) in enumerate(waiting[target]):
                modes[number][key] = [of_band[slot] for of_band in by_band]
            waiting[target].clear()

        for number, probe in enumerate(probes):
            for key, target, maps in self._maps(probe, threads):
                waiting[target][number, key] = maps
                if len(waiting[target]) == self.batch_size:
                    analyse(target)
        for target in range(len(waiting)):
            analyse(target)
        return modes

    def inner_products(
        self, probes: Sequence[TraceProbe], threads: int
    ) -> Iterator[Iterator[Reals]]:
        """For each probe, yield the products (image, image) of its images in each solved band."""
        for probe, modes in zip(probes, self._modes(probes, threads)):
            yield self._products(self._places(probe), modes)

    def _products(
        self, keys: Mapping[BlockImage, object], modes: Mapping[object, list[Reals]]
    ) -> Iterator[Reals]:
        fields = [channel.fields for channel in self.model.channels]
        places = {
            image: (key, fields[image.link.target].index(FIELDS[image.target_field]))
            for image, key in keys.items()
        }
        rows = {place: row for row, place in enumerate(dict.fromkeys(places.values()))}
        order = [rows[places[image]] if image in places else -1 for image in self.images]
        for band in range(len(self.analyses[0].bands)):
            stacked = np.array([modes[key][band][field] for key, field in rows])
            products = self.grid.team.add(stacked @ stacked.T)
            yield np.pad(products, (0, 1))[np.ix_(order, order)]  # -1 picks the zeros


def symmetric_part(estimate: Reals) -> Reals:
    """Make a covariance of an estimate whose columns each have noise of their own.

    Where a few modes rule several bands, the plain mean with the transpose can have eigenvalues
    near or below 0. The mean of the two polar factors cannot, and differs from that mean only to
    second order in the noise.
    """
    sigma = np.sqrt(np.abs(np.diag(estimate)))
    scale = np.where(sigma > 0, sigma, 1)
    left, values, right = np.linalg.svd(estimate / np.outer(scale, scale))
    left *= np.sqrt(values)
    right *= np.sqrt(values)[:, None]
    return (left @ left.T + right.T @ right) * np.outer(sigma, sigma) / 2


class Trace(NamedTuple):
    """A covariance, and with two or more probes its standard error."""

    covariance: Reals
    error: Reals | None


def mean_of_probes(probes: Iterator[list[Reals]]) -> list[Trace]:
    """Average the probes' estimates of some covariances, by Welford's running sums."""
    means, count = next(probes), 1
    squares = [np.zeros_like(mean) for mean in means]
    for count, estimates in enumerate(probes, 2):
        for mean, square, deviation in zip(means, squares, estimates):
            deviation -= mean
            mean += deviation / count
            square += ((deviation + deviation.T) / 2) ** 2 * (count - 1) / count
    errors = [np.sqrt(square / (count * (count - 1))) if count > 1 else None for square in squares]
    return [Trace(symmetric_part(mean), error) for mean, error in zip(means, errors)]


def bands_at_once(batch_size: int, map_count: int) -> int:
    """Return how many probed bands fill a batch. Each sends a map three images from every map."""
    return max(batch_size // (3 * map_count), 1)


def image_bytes(design: Design, images: Sequence[BlockImage]) -> tuple[float, float]:
    """Estimate a probed band's multipoles, which a team holds, and each member's products."""
    return 8 * len(images) * design.bands.top**2, 16 * len(images) ** 2
