"""The stochastic trace band by band, for sums over many maps.

Random signs on the multipoles of one band go back to each map's pixels, through the covariance to
every other map, and forward to multipoles again. These are the images of `wick`. Signs are shared
by all maps, so sums over maps are exact, and the cancellation of foregrounds survives the noise.
Nothing is held from one band to the next.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from xpure.arrays import Multipoles, Reals
from xpure.digest import digest
from xpure.estimator.bands import Bands
from xpure.estimator.design import Design, segments
from xpure.estimator.pseudo import ModeStream, adjoint
from xpure.instrument.channel import Channel, observe
from xpure.names import FIELDS, part_of
from xpure.sky.model import Sky
from xpure.sphere.harmonics import m_blocks
from xpure.sphere.stokes import Stokes
from xpure.stats.trace import into_sky
from xpure.stats.wick import Image


def _factors(bands: Bands, m: range, ell: range) -> Reals:
    """(m, l): with these, the plain product of two modes is their binned pseudo-spectrum."""
    orders, degrees = np.array(m)[:, None], np.array(ell)
    return np.sqrt(
        (orders <= degrees) * (1 + (orders > 0)) * bands.weights[degrees] / (2 * degrees + 1)
    )


def random_signs(bands: Bands, band: int, generator: np.random.Generator) -> list[Multipoles]:
    """Blocks (m, l) whose product with a mode has the variance of its binned pseudo-spectrum."""
    lo, hi = bands.edges[band : band + 2]
    signs = generator.choice([-1.0, 1.0], (hi, 2 * (hi - lo))).view(complex)
    signs[0] = 2 * signs[0].real  # m = 0 is real, and has no partner at -m
    values = np.pad(signs * _factors(bands, range(hi), range(lo, hi)) / 2, ((0, 0), (lo, 0)))
    return [values[block.start : block.stop, block.start :] for block in m_blocks(hi - 1)]


def _packed(design: Design, formalism: str, index: int, maps: Stokes, threads: int) -> list[Reals]:
    """For each band (field, n): the weighted multipoles of these maps under one map's windows."""
    own, bands = design.only(index), design.bands
    modes = [own.mode(formalism, 0, field) for field in own.fields[0]]
    pieces: list[list[Reals]] = [[] for _ in range(len(bands))]
    fixed, varying = ([m for m in modes if m.windows.varies == varies] for varies in (False, True))
    blocks = m_blocks(bands.top)
    held = list(ModeStream(fixed, 0).multipoles(own.grid, [maps], bands.top, blocks, threads))
    for run in segments((mode.windows for mode in varying), len(bands)):
        lmax = bands.edges[run.stop] - 1
        stream = ModeStream(varying, run.start).multipoles(
            own.grid, [maps], lmax, m_blocks(lmax), threads
        )
        for block, first, second in zip(m_blocks(lmax), held, stream):
            by_mode = dict(zip(fixed + varying, first + second))
            for band in (band for band in run if bands.edges[band + 1] > block.start):
                ell = range(max(bands.edges[band], block.start), bands.edges[band + 1])
                factors = _factors(bands, block, ell)
                m, degree = np.nonzero(factors)
                values = [by_mode[mode][m, degree + ell.start - block.start] for mode in modes]
                pieces[band].append((np.array(values) * factors[m, degree]).view(float))
    return [np.hstack(parts) for parts in pieces]


def _windows_key(design: Design, formalism: str, index: int) -> list[tuple[str, str]]:
    return [(x, design.mode(formalism, index, x).windows.key) for x in design.fields[index]]


def image_products(
    design: Design,
    formalism: str,
    sky: Sky,
    channels: Sequence[Channel],
    images: Sequence[Image],
    band: int,
    signs: Sequence[Multipoles],
    *,
    threads: int,
) -> Iterator[Reals]:
    """For each solved band, the inner products (image, image) between it and this `band`."""
    grid, lmax = design.grid, design.bands.edges[band + 1] - 1
    made: dict[str, list[Reals]] = {}  # maps of equal beams or noise share their images
    places: dict[Image, tuple[str, int]] = {}
    ordered = sorted(images, key=lambda image: (image.source, image.source_field))
    for (source, x), own in groupby(ordered, lambda image: (image.source, image.source_field)):
        windows, first = (
            design.mode(formalism, source, FIELDS[x]).windows.sets[band],
            channels[source],
        )
        start = coloured = None
        for image in own:
            second = channels[image.target]
            if image.is_noise and first.noise is None:
                continue
            link: object = first.noise_key
            if (
                not image.is_noise
            ):  # single precision hides the order in which a and b are multiplied
                link = sky.between(second.scales, first.scales) * first.transfer
                link = (link * second.transfer[:, None]).astype(np.float32)
            key = digest(x, windows.keys, link, _windows_key(design, formalism, image.target))
            places[image] = key, second.fields.index(FIELDS[image.target_field])
            if key in made:
                continue
            if start is None:
                start = Stokes.of(
                    part_of(FIELDS[x]), adjoint(grid, FIELDS[x], windows, signs, lmax, threads)
                )
            if image.is_noise and first.noise is not None:
                maps = first.noise.apply(start, threads)
            else:
                coloured = coloured or into_sky(grid, sky, first, start, threads)
                maps = observe(grid, coloured, second, threads)
            made[key] = _packed(design, formalism, image.target, maps, threads)

    rows = {place: row for row, place in enumerate(dict.fromkeys(places.values()))}
    order = np.array([rows[places[image]] if image in places else -1 for image in images])
    for other in range(len(design.bands)):
        stacked = np.array([made[key][other][field] for key, field in rows])
        yield np.pad(stacked @ stacked.T, (0, 1))[np.ix_(order, order)]


def image_bytes(design: Design, images: Sequence[Image]) -> float:
    return 8 * len(images) * (design.bands.top**2 + 2 * len(images))
