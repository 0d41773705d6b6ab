"""Binned pseudo-spectra of many realisations at once, for windows that change from band to band."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from xpure.arrays import BandPowers
from xpure.estimator.design import BandWindows, Design, MaskedField, segments
from xpure.estimator.pseudo import FieldStream, fixed_and_varying, pseudo_spectra, signed_weight
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms.band_transform import MAX_MULTIPOLE, BandTransform
from xpure.sphere.transforms.harmonics import m_blocks
from xpure.sphere.transforms.ring_batches import BatchSource, arc_stride, mirrored_rings

BATCH_BYTES = 3 << 29
LARGEST_BATCH = 32
SMALLEST_BATCH = 4  # below this, building the harmonics costs more than it saves
FEWEST_SEGMENTS = 6
WIDEST_RANGE = 64


def _weighted_maps(varying: Iterable[MaskedField]) -> list[tuple[int, BandWindows]]:
    return list(dict.fromkeys((mode.map_index, mode.windows) for mode in varying))


def bytes_per_realisation(design: Design) -> int:
    fixed, varying = fixed_and_varying(design)
    rings, orders = len(mirrored_rings(design.grid)[0]), design.bands.top + 1
    rings //= arc_stride(design.grid, design.bands.top)
    fourier = 32 * orders * (rings + 3 * WIDEST_RANGE) * len(_weighted_maps(varying))
    return fourier + 8 * orders * (orders + 64) * len(fixed) + 16 * design.grid.total


def batch_size(design: Design) -> int:
    """How many realisations to take together. The band transform needs whole maps."""
    return lone_batch_size(design) if design.grid.team.size == 1 else 1


def lone_batch_size(design: Design) -> int:
    """For a process that works alone: 1 where batches would not pay."""
    varying = fixed_and_varying(design)[1]
    if (
        len(segments((mode.windows for mode in varying), len(design.bands))) < FEWEST_SEGMENTS
        or any(mode.field == "T" for mode in varying)
        or design.bands.top > MAX_MULTIPOLE
    ):
        return 1
    size = min(LARGEST_BATCH, BATCH_BYTES // bytes_per_realisation(design))
    return size if size >= SMALLEST_BATCH else 1


def binned_pseudo_spectra(
    design: Design, draw: Callable[[int], Sequence[Stokes]], indices: Sequence[int], *, threads: int
) -> BandPowers:
    """P applied to the pseudo-spectra of the maps `draw(i)`: (realisation, mode, mode, band)."""
    if len(indices) >= SMALLEST_BATCH and batch_size(design) > 1:
        return _by_band_transform(design, draw, indices, threads)
    return np.array(
        [design.bands.average(pseudo_spectra(design, draw(i), threads=threads)) for i in indices]
    )


def _by_band_transform(
    design: Design, draw: Callable[[int], Sequence[Stokes]], indices: Sequence[int], threads: int
) -> BandPowers:
    grid, bands, count = design.grid, design.bands, len(indices)
    fixed, varying = fixed_and_varying(design)
    weighted = _weighted_maps(varying)
    ranges = [
        (band, lo, min(lo + WIDEST_RANGE, bands.edges[band + 1]))
        for band in range(len(bands))
        for lo in range(bands.edges[band], bands.edges[band + 1], WIDEST_RANGE)
    ]

    polarisation = {index: np.empty((count, grid.size), complex) for index, _ in weighted}
    shared = [np.zeros((count, len(fixed), hi, hi - lo), complex) for _, lo, hi in ranges]
    blocks, stream = m_blocks(bands.top), FieldStream(fixed, 0)
    for slot, realisation in enumerate(indices):
        maps = draw(realisation)
        for index, held in polarisation.items():
            held[slot] = maps[index].p
        for block, values in zip(blocks, stream.multipoles(grid, maps, bands.top, blocks, threads)):
            for (_, lo, hi), store in zip(ranges, shared):
                if hi > block.start:
                    m, start = slice(block.start, min(block.stop, hi)), max(lo, block.start)
                    cut = slice(m.stop - m.start), slice(start - m.start, hi - m.start)
                    for position, component in enumerate(values):
                        store[slot, position, m, start - lo :] = component[cut]

    def products(band: int, k: int) -> BatchSource:
        terms = [(polarisation[i], windows.sets[band].terms.get(k)) for i, windows in weighted]
        return lambda part: np.concatenate(
            [p[:, part] * (0 if w is None else w[part].conj()) for p, w in terms]
        )

    transform = BandTransform(grid, bands.top, count * len(weighted), threads)
    weights = [signed_weight(spin, bands.top) for spin in range(3)]
    total = len(design.masked_fields)
    result = np.zeros((count, total, total, len(bands)))
    for band, lo, hi in ranges:
        sources = [(s, products(band, 2 - s), weights[s][lo:hi]) for s in range(3)]
        own = dict(zip("EB", transform.multipoles(sources, lo, hi)))
        modes = np.empty((count, total, hi, hi - lo), complex)
        modes[:, [design.masked_fields[mode] for mode in fixed]] = shared.pop(0)
        for mode in varying:
            first = count * weighted.index((mode.map_index, mode.windows))
            modes[:, design.masked_fields[mode]] = np.moveaxis(
                own[mode.field][:, :, first : first + count], 2, 0
            )
        modes *= np.sqrt(2 * bands.weights[lo:hi] / (2 * np.arange(lo, hi) + 1))
        modes[:, :, 0] *= np.sqrt(0.5)  # m = 0 has no partner at -m
        flat = modes.view(np.float64).reshape(count, total, -1)
        result[..., band] += flat @ flat.swapaxes(1, 2)
    return result
