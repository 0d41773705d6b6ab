"""The stochastic trace band by band, for sums over many maps.

Random signs on the multipoles of one band go back to each map's pixels, through the covariance to
every other map, and forward to multipoles again. These are the images of `wick`. Signs are shared
by all maps, so sums over maps are exact, and the cancellation of foregrounds survives the noise.
Nothing is held from one band to the next.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xpure.arrays import Multipoles, Reals
from xpure.covariance.data_trace import into_sky
from xpure.covariance.wick import BlockImage
from xpure.digest import digest
from xpure.estimator.band_modes import BandModes, mode_factors
from xpure.estimator.design import Design, segments
from xpure.estimator.pseudo import FieldStream, adjoint
from xpure.instrument.channel import Channel, observe
from xpure.names import FIELDS, part_of
from xpure.sky.model import Sky
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms.harmonics import blocks_of


class Sources(NamedTuple):
    """Random signs taken back to the pixels of a map, by its number and field.

    Those with equal keys are equal.
    """

    key: Callable[[int, str], object]
    maps: Callable[[int, str], Stokes]


def random_signs(modes: BandModes, generator: np.random.Generator) -> list[Multipoles]:
    """Blocks (m, l) whose product with a mode has the variance of its binned pseudo-spectrum."""
    signs = generator.choice([-1.0, 1.0], (modes.ell.stop, 2 * len(modes.ell))).view(complex)
    return modes.spread(signs)


def pseudo_sources(
    design: Design, formalism: str, band: int, signs: Sequence[Multipoles], threads: int
) -> Sources:
    def key(source: int, field: str) -> object:
        return field, design.masked_field(formalism, source, field).windows.sets[band].keys

    def maps(source: int, field: str) -> Stokes:
        windows, lmax = (
            design.masked_field(formalism, source, field).windows,
            design.bands.edges[band + 1],
        )
        found = adjoint(design.grid, field, windows.sets[band], signs, lmax - 1, threads)
        return Stokes.of(part_of(field), found)

    return Sources(key, maps)


def _packed(design: Design, formalism: str, index: int, maps: Stokes, threads: int) -> list[Reals]:
    """For each band (field, n): the own weighted multipoles of maps under one map's windows."""
    own, bands = design.only(index), design.bands
    modes = [own.masked_field(formalism, 0, field) for field in own.fields[0]]
    pieces: list[list[Reals]] = [[np.empty((len(modes), 0))] for _ in range(len(bands))]
    fixed, varying = ([m for m in modes if m.windows.varies == varies] for varies in (False, True))
    blocks = blocks_of(own.grid, bands.top)
    held = list(FieldStream(fixed, 0).multipoles(own.grid, [maps], bands.top, blocks, threads))
    for run in segments((mode.windows for mode in varying), len(bands)):
        lmax = bands.edges[run.stop] - 1
        blocks = blocks_of(own.grid, lmax)
        stream = FieldStream(varying, run.start).multipoles(own.grid, [maps], lmax, blocks, threads)
        for block, first, second in zip(blocks, held, stream):
            by_mode = dict(zip(fixed + varying, first + second))
            for band in (band for band in run if bands.edges[band + 1] > block.start):
                ell = range(max(bands.edges[band], block.start), bands.edges[band + 1])
                factors = mode_factors(bands, block, ell)
                m, degree = np.nonzero(factors)
                values = [by_mode[mode][m, degree + ell.start - block.start] for mode in modes]
                pieces[band].append((np.array(values) * factors[m, degree]).view(float))
    return [np.hstack(parts) for parts in pieces]


def _image_key(
    design: Design, formalism: str, sky: Sky, channels: Sequence[Channel], image: BlockImage
) -> str:
    """Equal for images that are: from A to B as from B to A, and for maps of equal noise."""
    source, target = channels[image.source], channels[image.target]
    link: object = source.noise_key
    if not image.is_noise:
        seen = (
            sky.between(target.scales, source.scales) * source.transfer * target.transfer[:, None]
        )
        seen = seen.astype(np.float32)  # which hides the order of those products
        link = seen, source.operator.key, target.operator.key
    ends = [(x, design.masked_field(formalism, image.target, x).windows.key) for x in target.fields]
    return digest(link, ends)


def image_products(
    design: Design,
    formalism: str,
    sky: Sky,
    channels: Sequence[Channel],
    images: Sequence[BlockImage],
    sources: Sources,
    *,
    threads: int,
) -> Iterator[Reals]:
    """For each solved band, the inner products (image, image) between it and the `sources`."""
    grid, on_pixels = design.grid, lru_cache(maxsize=1)(sources.maps)

    @lru_cache(maxsize=1)
    def on_sky(source: int, field: str) -> list[Multipoles]:
        return into_sky(grid, sky, channels[source], on_pixels(source, field), threads)

    made: dict[str, list[Reals]] = {}
    places: dict[BlockImage, tuple[str, int]] = {}
    for image in sorted(images, key=lambda image: (image.source, image.source_field)):
        start, target = (image.source, FIELDS[image.source_field]), channels[image.target]
        if image.is_noise and target.noise is None:
            continue
        key = digest(sources.key(*start), _image_key(design, formalism, sky, channels, image))
        places[image] = key, target.fields.index(FIELDS[image.target_field])
        if key not in made:
            if image.is_noise and target.final_noise is not None:
                maps = target.final_noise.apply(on_pixels(*start), threads)
            else:
                maps = observe(grid, on_sky(*start), target, threads)
            made[key] = _packed(design, formalism, image.target, maps, threads)

    rows = {place: row for row, place in enumerate(dict.fromkeys(places.values()))}
    order = np.array([rows[places[image]] if image in places else -1 for image in images])
    for other in range(len(design.bands)):
        stacked = np.array([made[key][other][field] for key, field in rows])
        products = grid.team.add(stacked @ stacked.T)
        yield np.pad(products, (0, 1))[np.ix_(order, order)]  # -1 picks the zeros


def symmetric_part(estimate: Reals) -> Reals:
    """A covariance from an estimate whose columns each have noise of their own.

    Where a few modes rule several bands, the plain mean with the transpose can have eigenvalues
    near or below 0. The mean of the two polar factors cannot, and differs from that mean only to
    second order in the noise.
    """
    sigma = np.sqrt(np.abs(np.diag(estimate)))
    scale = np.outer(*[np.where(sigma > 0, sigma, 1)] * 2)
    left, values, right = np.linalg.svd(estimate / scale)
    left *= np.sqrt(values)
    right *= np.sqrt(values)[:, None]
    return (left @ left.T + right.T @ right) * np.outer(sigma, sigma) / 2


def image_bytes(design: Design, images: Sequence[BlockImage]) -> tuple[float, float]:
    """The multipoles that a team holds between them, and the products that each member does."""
    return 8 * len(images) * design.bands.top**2, 16 * len(images) ** 2
