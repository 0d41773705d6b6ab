"""The covariance of band powers by a stochastic trace, one band at a time.

Random signs on the multipoles of one band go back to each map's pixels, through the covariance to
every other map, and forward to multipoles again. These are the images of `wick`. This holds for
pure fields, per-band windows, uneven noise and filters alike. The signs are shared by all maps, so
sums over maps are exact, and the cancellation of foregrounds survives the noise of the probes.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from xpure.arrays import Multipoles, Reals
from xpure.covariance.wick import BlockImage
from xpure.digest import digest
from xpure.estimator.band_modes import BandModes, mode_factors
from xpure.estimator.design import Design, segments
from xpure.estimator.pseudo import FieldStream, adjoint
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


class BlockImages:
    """Takes probes through the covariance of a `model` to the pseudo-multipoles of a formalism."""

    def __init__(
        self, design: Design, formalism: str, model: DataModel, images: Sequence[BlockImage]
    ) -> None:
        self.design, self.formalism, self.model, self.images = design, formalism, model, images

    @cached_property
    def _block_keys(self) -> dict[tuple[bool, Link], str]:
        """Return a key for each block that is not 0. Equal ones, such as AB and BA, share work."""
        channels, keys = self.model.channels, {}
        for is_noise, link in dict.fromkeys(image[:2] for image in self.images):
            target, source = channels[link.target], channels[link.source]
            masked = [
                self.design.masked_field(self.formalism, link.target, x) for x in target.fields
            ]
            windows = [(field.field, field.windows.key) for field in masked]
            if not is_noise:
                # Single precision hides the order of the products in these spectra.
                signal = self.model.signal(*link).astype(np.float32)
                keys[False, link] = digest(
                    signal, source.operator.key, target.operator.key, windows
                )
            elif link in self.model.noise.models:
                keys[True, link] = digest(self.model.noise.models[link].key, windows)
        return keys

    def _into_sky(self, source: int, maps: Stokes, threads: int) -> list[Multipoles]:
        """Multiply one map by its covariance with the sky: blocks (component x field, m, l)."""
        grid, channel = self.design.grid, self.model.channels[source]
        covariance, lmax = channel.response.with_components(self.model.sky), channel.response.lmax
        by_part = []
        for part, values in channel.operator.transpose(maps).parts.items():
            stream = back_to_sky(grid, channel, values, lmax, blocks_of(grid, lmax), threads)
            matrix = covariance[:, FIELDS_OF_PART[part]]
            by_part.append([mix_fields(matrix, block) for block in stream])
        return [sum(others, first) for first, *others in zip(*by_part)]

    def _by_band(self, target: int, maps: Stokes, threads: int) -> list[Reals]:
        """Analyse maps under a map's windows. Return this member's modes (field, n) of each band.

        They are weighted so that their plain products are binned pseudo-spectra.
        """
        design, bands = self.design.only(target), self.design.bands
        fields = [design.masked_field(self.formalism, 0, field) for field in design.fields[0]]
        fixed = [field for field in fields if not field.windows.varies]
        varying = [field for field in fields if field.windows.varies]
        grid, pieces = design.grid, [[np.empty((len(fields), 0))] for _ in range(len(bands))]
        blocks = blocks_of(grid, bands.top)
        held = list(FieldStream(fixed, 0).multipoles(grid, [maps], bands.top, blocks, threads))
        for run in segments((field.windows for field in varying), len(bands)):
            lmax = bands.edges[run.stop] - 1
            blocks = blocks_of(grid, lmax)
            stream = FieldStream(varying, run.start).multipoles(grid, [maps], lmax, blocks, threads)
            for block, of_fixed, of_varying in zip(blocks, held, stream):
                multipoles = dict(zip(fixed + varying, of_fixed + of_varying))
                for band in (band for band in run if bands.edges[band + 1] > block.start):
                    ell = range(max(bands.edges[band], block.start), bands.edges[band + 1])
                    factors = mode_factors(bands, block, ell)
                    m, degree = np.nonzero(factors)
                    values = [multipoles[f][m, degree + ell.start - block.start] for f in fields]
                    pieces[band].append((np.array(values) * factors[m, degree]).view(float))
        return [np.hstack(parts) for parts in pieces]

    def inner_products(self, probe: TraceProbe, threads: int) -> Iterator[Reals]:
        """Yield, for each solved band, the products (image, image) of one probe's images there."""
        grid, channels = self.design.grid, self.model.channels
        on_pixels = lru_cache(maxsize=1)(probe.maps)

        @lru_cache(maxsize=1)
        def on_sky(source: int, field: str) -> list[Multipoles]:
            return self._into_sky(source, on_pixels(source, field), threads)

        made: dict[object, list[Reals]] = {}
        places: dict[BlockImage, tuple[object, int]] = {}
        # In this order, each source is taken back to the pixels and the sky only once.
        for image in sorted(self.images, key=lambda image: (image.link.source, image.source_field)):
            if (block := self._block_keys.get(image[:2])) is None:
                continue
            (target, source), field = image.link, FIELDS[image.source_field]
            key = probe.key(source, field), block
            places[image] = key, channels[target].fields.index(FIELDS[image.target_field])
            if key not in made:
                if image.is_noise:
                    noise = self.model.noise.models[image.link].final
                    maps = noise.apply(on_pixels(source, field), threads)
                else:
                    maps = observe(grid, on_sky(source, field), channels[target], threads)
                made[key] = self._by_band(target, maps, threads)
        rows = {place: row for row, place in enumerate(dict.fromkeys(places.values()))}
        order = [rows[places[image]] if image in places else -1 for image in self.images]
        for band in range(len(self.design.bands)):
            stacked = np.array([made[key][band][field] for key, field in rows])
            products = grid.team.add(stacked @ stacked.T)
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


def image_bytes(design: Design, images: Sequence[BlockImage]) -> tuple[float, float]:
    """Estimate the multipoles that a team holds between them, and each member's products."""
    return 8 * len(images) * design.bands.top**2, 16 * len(images) ** 2
