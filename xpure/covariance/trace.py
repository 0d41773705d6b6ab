"""The covariance of band powers by a stochastic trace.

Random signs on the multipoles of some bands go back to each map's pixels, through the covariance to
every other map, and forward to multipoles again. These are the images of `wick`. This holds for
pure fields, per-band windows, uneven noise and filters alike. The signs are shared by all maps, so
sums over maps are exact, and the cancellation of foregrounds survives the noise of the probes.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np

from xpure.arrays import Multipoles, Reals
from xpure.covariance.combs import Comb
from xpure.covariance.wick import BlockImage, Wick
from xpure.digest import digest
from xpure.estimator.band_modes import BandModes, spread_bands
from xpure.estimator.batch import batch_size, modes_by_band
from xpure.estimator.design import Design, WindowSet
from xpure.estimator.pseudo import adjoint
from xpure.instrument.channel import back_to_sky, observe
from xpure.instrument.data_model import DataModel
from xpure.names import FIELDS, FIELDS_OF_PART, Link, part_of
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms.harmonics import blocks_of


class Start(NamedTuple):
    """Where an image starts: in a `field` of the map `source`, for its noise or else its sky."""

    is_noise: bool
    source: int
    field: str


class TraceProbe(NamedTuple):
    """Random signs on the teeth of a `comb`. `maps` takes them back to the pixels of a start.

    There they are multiplied by `scales`, one for each tooth. Equal `key`s mean equal `maps`.
    """

    comb: Comb
    key: Callable[[Start], object]
    maps: Callable[[Start], Stokes]
    scales: Callable[[Start], Reals] = lambda _: np.ones(1)


def pseudo_probe(
    design: Design,
    formalism: str,
    comb: Comb,
    generators: Sequence[np.random.Generator],
    threads: int,
    scales: Reals | None = None,
) -> TraceProbe:
    """Draw signs on the pseudo-multipoles of each tooth, from a generator of its own.

    Several teeth need `scales` (sky or noise, map, field, band) that make them equally strong.
    """
    grid, signs = design.grid, []
    for band, generator in zip(comb.teeth, generators):
        modes = BandModes(design.bands, band, team=grid.team)
        drawn = generator.choice([-1.0, 1.0], (modes.ell.stop, 2 * len(modes.ell)))
        signs.append((modes, drawn.view(complex)))

    def scales_of(origin: Start) -> Reals:
        if scales is None or len(comb.teeth) == 1:
            return np.ones(1)
        return scales[int(origin.is_noise), origin.source, FIELDS.index(origin.field), comb.teeth]

    def windows_of(origin: Start) -> list[WindowSet]:
        sets = design.masked_field(formalism, origin.source, origin.field).windows.sets
        return [sets[band] for band in comb.teeth]

    def key(origin: Start) -> object:
        return origin.field, tuple(windows_of(origin)), tuple(scales_of(origin).tolist())

    def maps(origin: Start) -> Stokes:
        parts = []
        teeth = zip(windows_of(origin), signs, scales_of(origin))
        for windows, together in groupby(teeth, key=itemgetter(0)):
            scaled = [(modes, scale * drawn) for _, (modes, drawn), scale in together]
            lmax, multipoles = scaled[-1][0].lmax, spread_bands(scaled)
            parts.append(adjoint(grid, origin.field, windows, multipoles, lmax, threads))
        return Stokes.of(part_of(origin.field), sum(parts[1:], parts[0]))

    return TraceProbe(comb, key, maps, scales_of)


def analyses_of(design: Design, formalism: str) -> dict[tuple[int, str], Design]:
    """Return the design of each part of each map alone, in one formalism."""
    analyses = {}
    for index, fields in enumerate(design.fields):
        for part, own in groupby(fields, key=part_of):
            alone = replace(design.only(index), fields=("".join(own),), formalisms=(formalism,))
            analyses[index, part] = alone
    return analyses


class _Route(NamedTuple):
    """The maps of an image: from its `origin` along a `link`. `noise_too` adds noise to a sky."""

    origin: Start
    link: Link
    noise_too: bool


# The modes (field, mode) of each band, by the key of an image's maps and their part.
Modes = dict[tuple[object, str], list[Reals]]


class BlockImages:
    """Takes probes through the covariance of a `model` to the pseudo-multipoles of a formalism."""

    def __init__(self, design: Design, formalism: str, model: DataModel, wick: Wick) -> None:
        self.grid, self.bands, self.model, self.wick = design.grid, design.bands, model, wick
        analyses = analyses_of(design, formalism)
        # Parts with the same windows take the first design of their kind, and so share batches.
        distinct: dict[str, Design] = {}
        self.analyses = {end: distinct.setdefault(one.key, one) for end, one in analyses.items()}
        self.batch_size = max(map(batch_size, distinct.values()))

    @cached_property
    def _block_keys(self) -> dict[tuple[bool, Link], str]:
        """Return a key for each block that is not 0. Equal ones, such as AB and BA, share work."""
        channels, noises, keys = self.model.channels, self.model.noise.models, {}
        for is_noise, link in dict.fromkeys(image[:2] for image in self.wick.images):
            windows = [one.key for (index, _), one in self.analyses.items() if index == link.target]
            if not is_noise:
                # Single precision hides the order of the products in these spectra.
                signal = self.model.signal(*link).astype(np.float32)
                keys[False, link] = digest(
                    signal, [channels[i].operator.key for i in link], windows
                )
            elif link in noises:
                keys[True, link] = digest(noises[link].key, windows)
        return keys

    def _routes(self, probe: TraceProbe) -> dict[BlockImage, tuple[object, _Route]]:
        """Return the route of each image that is not 0, after a key that is equal for equal maps.

        Where a map has its sky's image to itself, its noise joins that, to be analysed with it.
        """
        routes: dict[BlockImage, tuple[object, _Route]] = {}
        keys = self._block_keys
        for image in self.wick.images:
            is_noise, link = image[:2]
            sky, noise = (
                Start(kind, link.source, FIELDS[image.source_field]) for kind in (False, True)
            )
            is_joined = (
                link in self.wick.unshared
                and (True, link) in keys
                and probe.key(sky) == probe.key(noise)
                and self._sharers[keys[False, link]] == 1
            )
            if not is_noise:
                key = probe.key(sky), keys[False, link], is_joined and keys[True, link]
                routes[image] = key, _Route(sky, link, is_joined)
            elif (True, link) in keys and not is_joined:
                routes[image] = (
                    (probe.key(noise), keys[True, link], False),
                    _Route(noise, link, False),
                )
        return routes

    @cached_property
    def _sharers(self) -> Counter[str]:
        """Count the blocks that have each key."""
        return Counter(self._block_keys.values())

    def _into_sky(
        self, source: int, maps: Stokes, threads: int
    ) -> tuple[list[int], list[Multipoles]]:
        """Take maps back to the smoothed sky. Return its fields, and its blocks (field, m, l)."""
        channel = self.model.channels[source]
        parts, lmax = channel.operator.transpose(maps).parts, channel.response.lmax
        streams = [
            back_to_sky(self.grid, channel, values, lmax, blocks_of(self.grid, lmax), threads)
            for values in parts.values()
        ]
        fields = [index for index, field in enumerate(FIELDS) if part_of(field) in parts]
        return fields, [b[0] if len(b) == 1 else np.concatenate(b) for b in zip(*streams)]

    def _maps(self, probe: TraceProbe, threads: int) -> Iterator[tuple[object, int, Stokes]]:
        """Yield each distinct image of a probe: its key, the map that analyses it, and its maps."""
        channels, noises = self.model.channels, self.model.noise.models
        by_start: dict[object, dict[object, _Route]] = {}
        for key, route in self._routes(probe).values():
            by_start.setdefault(probe.key(route.origin), {}).setdefault(key, route)
        for routes in by_start.values():
            start, skies = probe.maps(next(iter(routes.values())).origin), {}
            for key, (origin, link, noise_too) in routes.items():
                parts = []
                if not origin.is_noise:
                    if (operator := channels[link.source].operator.key) not in skies:
                        skies = {operator: self._into_sky(link.source, start, threads)}
                    fields, sky = skies[operator]
                    signal = self.model.signal(*link)[:, fields]
                    parts.append(observe(self.grid, sky, channels[link.target], threads, signal))
                if origin.is_noise or noise_too:
                    parts.append(noises[link].final.apply(start, threads))
                yield key, link.target, sum(parts[1:], parts[0])

    def _modes(self, probes: Sequence[TraceProbe], threads: int) -> list[Modes]:
        """Analyse the images of each probe, but for parts that are 0."""
        modes: list[Modes] = [{} for _ in probes]
        waiting: dict[Design, dict[tuple[int, object, str], Stokes]] = defaultdict(dict)

        def analyse(design: Design) -> None:
            batch = waiting.pop(design)
            by_band = modes_by_band(design, [[maps] for maps in batch.values()], threads)
            for slot, (number, key, part) in enumerate(batch):
                modes[number][key, part] = [of_band[slot] for of_band in by_band]

        for number, probe in enumerate(probes):
            for key, target, maps in self._maps(probe, threads):
                for part, values in maps.parts.items():
                    design = self.analyses.get((target, part))
                    if design is not None and self.grid.team.any(values != 0):
                        waiting[design][number, key, part] = Stokes.of(part, values)
                        if len(waiting[design]) >= min(self.batch_size, batch_size(design)):
                            analyse(design)
        for design in list(waiting):
            analyse(design)
        return modes

    def inner_products(
        self, probes: Sequence[TraceProbe], threads: int
    ) -> Iterator[Iterator[Reals]]:
        """For each probe, yield the products (image, image) of its images in each of its cells."""
        for probe, modes in zip(probes, self._modes(probes, threads)):
            yield self._products(probe, modes)

    def _products(self, probe: TraceProbe, modes: Modes) -> Iterator[Reals]:
        images, rows = self.wick.images, dict[tuple[object, str, int], int]()
        order, scales = np.full(len(images), -1), np.ones((len(images), len(probe.comb.teeth)))
        routes = self._routes(probe)
        for number, image in enumerate(images):
            part = part_of(FIELDS[image.target_field])
            if image in routes and (routes[image][0], part) in modes:
                key, route = routes[image]
                field = image.target_field - FIELDS_OF_PART[part].start
                order[number] = rows.setdefault((key, part, field), len(rows))
                scales[number] = probe.scales(route.origin)
        for band, cells in groupby(probe.comb.cells(len(self.bands)), key=attrgetter("band")):
            stacked = np.array(
                [modes[key, part][band][field] for key, part, field in rows], ndmin=2
            )
            products = self.grid.team.add(stacked @ stacked.T)
            products = np.pad(products, (0, 1))[np.ix_(order, order)]  # -1 picks the zeros
            for cell in cells:
                of_tooth = scales[:, probe.comb.teeth.index(cell.tooth)]
                yield products / np.outer(of_tooth, of_tooth)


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


def probes_at_once(batch_size: int, map_count: int) -> int:
    """Return how many probes fill a batch. Each sends a map three images from every map."""
    return max(batch_size // (3 * map_count), 1)


def image_bytes(design: Design, images: Sequence[BlockImage]) -> tuple[float, float]:
    """Estimate a probe's multipoles, which a team holds, and each member's products."""
    return 8 * len(images) * design.bands.top**2, 16 * len(images) ** 2
